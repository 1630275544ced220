"""What rules need to know about one command."""

from collections.abc import Iterable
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


def last_start(commands: Iterable[RecentCommand]) -> datetime | None:
    """When START or RESTART was last sent. One that was stored too late to be fetched was not."""
    starts = (each for each in commands if each.type in ("START", "RESTART"))
    return max(
        (each.stored_at for each in starts if each.stored_at < each.expires_at), default=None
    )


def evolve(command: CommandState, recorded: Recorded[CommandIssued | CommandAcked]) -> CommandState:
    if isinstance(event := recorded.event, CommandIssued):
        return CommandState(event)
    return replace(command, answer=event.status, claim=event.claim)
