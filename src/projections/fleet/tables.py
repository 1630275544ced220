"""Two projections: each bot's latest heartbeat, and the lasting facts about it."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from sqlalchemy import JSON, BigInteger, Boolean, Column, Index, Text

from ...core.log.events import Recorded
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.writer import Row, Writer
from ...events import fleet

LABELS = (
    "instance_id",
    "name",
    "strategy_name",
    "runtime_mode",
    "exchange",
    "symbol",
    "version",
    "status",
)


def _heartbeat_columns() -> list[Column[Any]]:
    return [
        Column("last_seen", Time),
        *(Column(name, Text) for name in LABELS),
        Column("timestamp", Time),
        Column("metadata", JSON),
    ]


HEARTBEATS = Projection(
    "heartbeats", fleet.HEARTBEATS, version=1, only_latest_by=attrgetter("bot_id")
)

latest = HEARTBEATS.table(
    "latest",
    Column("bot_id", Bytewise, primary_key=True),
    Column("seq", BigInteger, nullable=False),
    Column("subject", Bytewise, nullable=False),
    *_heartbeat_columns(),
    Index("latest_by_instance", "instance_id"),
)


@HEARTBEATS.fold
async def keep_latest(tables: Writer, batch: Sequence[Recorded[fleet.Heartbeat]]) -> None:
    newest = {recorded.event.bot_id: recorded for recorded in batch}
    rows = [
        {**vars(r.event), "last_seen": r.time, "seq": r.seq, "subject": r.subject}
        for r in newest.values()
    ]
    await tables.save(latest, rows)


FLEET = Projection("fleet", fleet.FLEET, version=1)

bots = FLEET.table(
    "bots",
    Column("bot_id", Bytewise, primary_key=True),
    Column("known", Boolean, nullable=False),  # false once deleted
    Column("given_name", Text),
    Column("given_strategy_name", Text),
    Column("expected", Boolean, nullable=False),  # whether silence would make it stale
    Column("heard_until", Time),  # samples up to here are superseded by this row
    *_heartbeat_columns(),
    Index("bots_by_instance", "instance_id"),
)

_BLANK: Row = dict.fromkeys(bots.columns.keys()) | {"known": False, "expected": False}


@FLEET.fold
async def remember(tables: Writer, batch: Sequence[Recorded[fleet.BotEvent]]) -> None:
    rows = await tables.load(bots, {recorded.event.bot_id for recorded in batch})
    for recorded in batch:
        bot_id = recorded.event.bot_id
        rows[bot_id] = rows.get(bot_id, _BLANK) | _changes(recorded.event) | {"bot_id": bot_id}
    await tables.save(bots, rows.values())


def _changes(event: fleet.BotEvent) -> Row:
    match event:
        case fleet.BotObserved(last=last):
            silent = last.heartbeat.stopped or isinstance(event, fleet.BotWentStale)
            marks = {"known": True, "expected": not silent, "heard_until": last.at}
            return vars(last.heartbeat) | marks | {"last_seen": last.at}
        case fleet.BotRegistered() | fleet.BotRenamed():
            naming = {"given_name": event.name, "given_strategy_name": event.strategy_name}
            return naming | {"known": True}
        case fleet.BotKeyIssued():
            return {"known": True}
        case fleet.BotDeleted():
            return _BLANK | {"heard_until": event.heartbeats_until}
    return {}
