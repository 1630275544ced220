"""Every command with its acks. Whether one has expired is worked out when it is read."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any

from pydantic import BaseModel, Field
from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Index,
    Select,
    Text,
    case,
    exists,
    func,
    select,
)

from ...core.log.events import Recorded
from ...core.log.inputs import AS_UPPER, Instant, iso
from ...core.projecting.filters import equal
from ...core.projecting.journal import entries_of
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.views import Behind, Views
from ...core.projecting.writer import Writer
from ...events import commands as events
from ...events.commands import AckStatus, CommandAcked, CommandIssued, CommandType
from ...events.fleet import FLEET, BotDeleted, BotId, Label
from .state import Status

COMMANDS = Projection("commands", events.COMMANDS, version=2)

commands = COMMANDS.table(
    "commands",
    Column("command_id", Bytewise, primary_key=True),
    Column("seq", BigInteger, nullable=False),
    Column("stored_at", Time, nullable=False),
    Column("bot_id", Bytewise, nullable=False),
    Column("instance_id", Bytewise),
    Column("pinned", Boolean, nullable=False),
    Column("command_type", Text, nullable=False),
    Column("payload", JSON, nullable=False),
    Column("issued_at", Time, nullable=False),
    Column("expires_at", Time, nullable=False),
    Column("answer", Text),
    Column("acks", JSON, nullable=False),
    Index("commands_in_order", "seq"),
    Index("commands_by_bot", "bot_id", "seq"),
)


@COMMANDS.fold
async def record(tables: Writer, batch: Sequence[Recorded[CommandIssued | CommandAcked]]) -> None:
    rows = await tables.load(commands, {recorded.event.command_id for recorded in batch})
    for recorded in batch:
        if isinstance(event := recorded.event, CommandIssued):
            stored = {"seq": recorded.seq, "stored_at": recorded.time, "acks": []}
            rows[event.command_id] = vars(event) | stored
        elif row := rows.get(event.command_id):
            ack = {"status": event.status, "reason": event.reason, "at": iso(recorded.time)}
            row |= {"answer": event.status, "acks": [*row["acks"], ack]}
    await tables.save(commands, rows.values())


class Ack(BaseModel):
    status: AckStatus
    reason: str | None
    at: Instant


class Command(BaseModel):
    command_id: str
    bot_id: str
    instance_id: str | None
    command_type: CommandType
    payload: dict[str, Any]
    issued_at: Instant
    expires_at: Instant
    status: Status = Field(description="That of its last ack, if it has one")
    acks: list[Ack]
    delivery_problem: str | None = Field(None, description="Why its bot cannot fetch it")
    pinned: bool = Field(exclude=True)


class CommandFilter(BaseModel):
    bot_id: BotId | None = None
    instance_id: Label | None = None
    status: Annotated[Status, AS_UPPER] | None = None


def _as_of(now: datetime) -> Select[*tuple[Any, ...]]:
    fleet = entries_of(FLEET)
    deleted_meanwhile = exists().where(
        fleet.c.bot_id == commands.c.bot_id,
        fleet.c.type == BotDeleted.type_name,
        fleet.c.time.between(commands.c.stored_at, commands.c.expires_at),
    )
    unanswered = case(
        (deleted_meanwhile, "REVOKED"), (commands.c.expires_at <= now, "EXPIRED"), else_="PENDING"
    )
    return select(commands, func.coalesce(commands.c.answer, unanswered).label("status"))


async def list_commands(
    views: Views, wanted: CommandFilter, now: datetime, limit: int, offset: int
) -> tuple[list[Command], int]:
    query = _as_of(now).order_by(commands.c.seq.desc())
    query = query.where(*equal(query.selected_columns, wanted))
    await _catch_up(views)
    rows, total = await views.page(query, limit, offset)
    return [Command(**row) for row in rows], total


async def find_command(views: Views, command_id: str, now: datetime) -> Command | None:
    await _catch_up(views)
    row = await views.find(_as_of(now).where(commands.c.command_id == command_id), COMMANDS)
    return Command(**row) if row else None


async def _catch_up(views: Views) -> None:
    """Readers wait for the tables, so that no write to a bot has to."""
    with suppress(Behind):
        await views.catch_up(COMMANDS)
