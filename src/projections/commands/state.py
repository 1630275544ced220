"""What rules need to know about one command."""

from dataclasses import dataclass, replace

from ...core.log.events import Recorded
from ...events.commands import AckStatus, CommandAcked, CommandIssued


@dataclass(frozen=True)
class CommandState:
    issued: CommandIssued | None = None
    answer: AckStatus | None = None
    claim: str | None = None


def evolve(command: CommandState, recorded: Recorded[CommandIssued | CommandAcked]) -> CommandState:
    if isinstance(event := recorded.event, CommandIssued):
        return CommandState(event)
    return replace(command, answer=event.status, claim=event.claim)
