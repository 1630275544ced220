"""Commands: what an operator tells a bot to do, and what the bot answers."""

from typing import Any, Literal

from ..core.log.events import Event, Value, added, own_stream, token
from ..core.log.inputs import Instant

CommandType = Literal[
    "START", "STOP", "RESTART", "CANCEL_ALL", "FLATTEN", "SAFE_MODE", "SET_MODE", "SYNC_BALANCE"
]
AckStatus = Literal["ACCEPTED", "COMPLETED", "FAILED", "REJECTED_EXPIRED", "REJECTED_DUPLICATE"]


def command_subject(command_id: str) -> str:
    return f"botplane.commands.{token(command_id)}"


def fleet_command_subject(fleet_command_id: str) -> str:
    return f"botplane.fleet_commands.{token(fleet_command_id)}"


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
    fleet_command_id: str | None = added("If it is one bot's part of a fleet command")


class CommandAcked(CommandEvent, name="command.acked"):
    """The bot said how the command stands."""

    status: AckStatus
    reason: str | None
    claim: str | None


COMMANDS = own_stream(
    "commands", "Commands to bots, and their answers", [CommandIssued, CommandAcked]
)


class Target(Value):
    """A bot that gets a fleet command. The fields are those of its `command.issued`."""

    bot_id: str
    life: int
    instance_id: str | None
    shared: bool


class FleetCommandEvent(Event):
    fleet_command_id: str


class FleetCommandAddressed(FleetCommandEvent, name="fleet_command.addressed"):
    """Some of the bots that get a fleet command: as many as fit in one message."""

    targets: tuple[Target, ...]


class FleetCommandIssued(FleetCommandEvent, name="fleet_command.issued"):
    """An admin sent many bots a command. It is stored together with its targets, after them."""

    command_type: CommandType
    payload: dict[str, Any]
    chosen_by: Literal["all", "bot_ids", "filter"]
    filter: dict[str, Any] | None
    fingerprint: str
    """Of the request, to tell a retry from another request under the same id."""
    total: int
    skipped: int
    issued_at: Instant
    expires_at: Instant
    issued_by: str
    commands_after: int
    """Where the commands stream ended beforehand."""
    fleet_after: int
    """Where the fleet stream ended beforehand."""


class FleetCommandSent(FleetCommandEvent, name="fleet_command.sent"):
    """Each of its targets has a command of its own."""


# Apart from the commands, so that a process that does not know these still delivers those.
FLEET_COMMANDS = own_stream(
    "fleet_commands",
    "Commands to many bots at once",
    [FleetCommandAddressed, FleetCommandIssued, FleetCommandSent],
)
