"""What rules need to know about one command."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from ...core.log.events import Recorded
from ...events.commands import AckStatus, CommandAcked, CommandIssued, CommandType

Status = Literal["PENDING", "EXPIRED", "REVOKED", AckStatus]


@dataclass(frozen=True)
class CommandState:
    issued: CommandIssued | None = None
    answer: AckStatus | None = None
    claim: str | None = None


@dataclass(frozen=True, slots=True)
class RecentCommand:
    """A command and its last ack, without its payload. Times are by NATS's clock."""

    id: str
    type: CommandType
    life: int
    stored_at: datetime
    expires_at: datetime
    answer: AckStatus | None = None
    answered_at: datetime | None = None
    reason: str | None = None
    pinned_to: str | None = None
    """The instance to which it was addressed, if to one."""


def evolve(command: CommandState, recorded: Recorded[CommandIssued | CommandAcked]) -> CommandState:
    if isinstance(event := recorded.event, CommandIssued):
        return CommandState(event)
    return replace(command, answer=event.status, claim=event.claim)
