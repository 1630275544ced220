"""Commands: what an operator tells a bot to do, and what the bot answers."""

from typing import Any, Literal

from ..core.log.events import Event, own_stream, token
from ..core.log.inputs import Instant

CommandType = Literal[
    "START", "STOP", "RESTART", "CANCEL_ALL", "FLATTEN", "SAFE_MODE", "SET_MODE", "SYNC_BALANCE"
]
AckStatus = Literal["ACCEPTED", "COMPLETED", "FAILED", "REJECTED_EXPIRED", "REJECTED_DUPLICATE"]


def command_subject(command_id: str) -> str:
    return f"botplane.commands.{token(command_id)}"


class CommandEvent(Event):
    command_id: str
    bot_id: str


class CommandIssued(CommandEvent, name="command.issued"):
    """An admin sent the bot a command."""

    life: int
    """How many times the bot had been deleted. One more, and the command is void."""
    instance_id: str | None
    pinned: bool
    """Whether it was addressed to that instance, rather than to the bot wherever it runs."""
    shared: bool
    """Whether another bot might poll under the same name, so that its bot must say who it is."""
    command_type: CommandType
    payload: dict[str, Any]
    issued_at: Instant
    expires_at: Instant
    issued_by: str


class CommandAcked(CommandEvent, name="command.acked"):
    """The bot said how the command stands."""

    status: AckStatus
    reason: str | None
    claim: str | None


COMMANDS = own_stream(
    "commands", "Commands to bots, and their answers", [CommandIssued, CommandAcked]
)
