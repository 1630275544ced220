"""Rules for commands: issuing one, whose it is, and what its bot may answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from ...core.errors import Conflict, Invalid, NotFound
from ...core.log.events import Event
from ...core.log.inputs import AS_UPPER, WITHOUT_CONTROLS, Instant, iso
from ...events.commands import AckStatus, CommandAcked, CommandIssued, CommandType
from ...events.fleet import BotId, Label, SmallObject
from ...projections.commands.state import CommandState
from ...projections.fleet.state import BotState

DEFAULT_LIFE = timedelta(minutes=5)
MAX_WAITING = 100

CommandId = Annotated[str, Field(min_length=1, max_length=128), WITHOUT_CONTROLS]
InstanceId = Annotated[Label, Field(min_length=1)]


class NoSuchCommand(NotFound):
    def __init__(self) -> None:
        super().__init__("Command not found")


class NewCommand(BaseModel):
    """Name the bot, its instance, or both."""

    bot_id: BotId | None = None
    instance_id: InstanceId | None = None
    command_type: Annotated[CommandType, AS_UPPER]
    command_id: CommandId | None = Field(None, description="Give one, and a retry cannot double it")
    payload: SmallObject | None = None
    issued_at: Instant | None = None
    expires_at: Instant | None = Field(None, description="Default: five minutes after its issue")

    @model_validator(mode="after")
    def _addressed(self) -> Self:
        if not (self.bot_id or self.instance_id):
            raise ValueError("Give bot_id or instance_id")
        return self


class PendingCommand(BaseModel):
    command_id: str
    instance_id: str
    command_type: CommandType
    issued_at: Instant
    expires_at: Instant
    payload: dict[str, Any]


class Answer(BaseModel):
    status: Annotated[AckStatus, AS_UPPER]
    reason: Annotated[str, Field(max_length=4096)] | None = None
    claim: Label | None = Field(None, description="Tells a bot's processes apart: one may accept")


@dataclass(frozen=True)
class Recipient:
    bot_id: str
    life: int
    instance_id: str | None
    shared: bool


def require_future(expires_at: datetime, now: datetime) -> None:
    if expires_at <= now:
        raise Invalid.field("expires_at", f"{iso(expires_at)} has passed: it is now {iso(now)}")


def issue(
    known: CommandState, command: CommandIssued, waiting: Sequence[CommandIssued], now: datetime
) -> list[Event]:
    """Commands of other types never keep a STOP from a bot."""
    if known.issued:
        raise Conflict("A command with this id exists already")
    require_future(command.expires_at, now)
    ahead = [each for each in waiting if (each.bot_id, each.life) == (command.bot_id, command.life)]
    if command.command_type == "STOP":
        ahead = [each for each in ahead if each.command_type == "STOP"]
    if len(ahead) >= MAX_WAITING:
        raise Conflict(f"This bot has {MAX_WAITING} commands waiting already")
    return [command]


def is_for(command: CommandIssued, bot_id: str, instance_id: str) -> bool:
    """Whether to hand it to that bot, when it polls under that instance id."""
    return bot_id == command.bot_id and (not command.pinned or instance_id == command.instance_id)


def offer(
    waiting: Sequence[CommandIssued], bot_id: str, bot: BotState, instance_id: str
) -> list[PendingCommand]:
    """What the bot gets under that instance id. Nothing from before it was deleted."""
    return [
        PendingCommand(**vars(command) | {"instance_id": instance_id})
        for command in waiting
        if is_for(command, bot_id, instance_id) and command.life == bot.life
    ]


def left_behind(waiting: Sequence[CommandIssued], name: str) -> set[str]:
    """The bots that had a name to themselves when they were sent these commands."""
    return {c.bot_id for c in waiting if not c.shared and name == (c.instance_id or c.bot_id)}


def acknowledge(known: CommandState, bot: BotState, answer: Answer, now: datetime) -> list[Event]:
    """A late result is recorded, since it did happen. A late start is refused."""
    command, before = known.issued, known.answer
    assert command
    if before == "ACCEPTED" and answer.claim and known.claim not in (None, answer.claim):
        raise Conflict("Another process of this bot has accepted this command")
    if before and answer.status in (before, "REJECTED_DUPLICATE"):
        return []
    if before not in (None, "ACCEPTED"):
        raise Conflict(f"This command has ended already, as {before}")
    if before is None and bot.life != command.life:
        raise Conflict("This command was revoked when its bot was deleted")
    if answer.status == "ACCEPTED" and command.expires_at <= now:
        raise Conflict("This command has expired")
    return [CommandAcked(command_id=command.command_id, bot_id=command.bot_id, **vars(answer))]
