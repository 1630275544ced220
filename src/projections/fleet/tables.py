"""Two projections: each bot's latest heartbeat, and the lasting facts about it."""

from collections.abc import Sequence
from datetime import datetime
from operator import attrgetter
from typing import Any

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, Index, Text

from ...core.log.events import Recorded
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.writer import Row, Writer
from ...events import fleet
from .schedules import cron_key

LABELS = (
    "instance_id",
    "name",
    "strategy_name",
    "runtime_mode",
    "exchange",
    "symbol",
    "version",
    "status",
    "message",
    "run_id",
    "ping",
)


def _heartbeat_columns() -> list[Column[Any]]:
    return [
        Column("last_seen", Time),
        *(Column(name, Text) for name in LABELS),
        Column("timestamp", Time),
        Column("metadata", JSON),
    ]


HEARTBEATS = Projection(
    "heartbeats", fleet.HEARTBEATS, version=2, only_latest_by=attrgetter("bot_id")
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


FLEET = Projection("fleet", fleet.FLEET, version=2)

bots = FLEET.table(
    "bots",
    Column("bot_id", Bytewise, primary_key=True),
    Column("known", Boolean, nullable=False),  # false once deleted
    Column("given_name", Text),
    Column("given_strategy_name", Text),
    Column("instability", Text),  # the reason
    Column("grace_seconds", Double),  # null unless it has a schedule
    Column("every_seconds", Double),
    Column("cron_key", Text),
    Column("scheduled_at", Time),
    Column("suspended", Boolean),
    Column("started_at", Time),
    Column("outlived", Boolean),
    Column("heard_until", Time),  # samples up to here are superseded by this row
    *_heartbeat_columns(),
    Index("bots_by_instance", "instance_id"),
)

_BLANK: Row = dict.fromkeys(map(str, bots.columns.keys())) | {"known": False}


@FLEET.fold
async def remember(tables: Writer, batch: Sequence[Recorded[fleet.BotEvent]]) -> None:
    rows = await tables.load(bots, {recorded.event.bot_id for recorded in batch})
    for recorded in batch:
        bot_id = recorded.event.bot_id
        row = rows.get(bot_id, _BLANK)
        rows[bot_id] = row | _changes(row, recorded.event, recorded.time) | {"bot_id": bot_id}
    await tables.save(bots, rows.values())


def _changes(row: Row, event: fleet.BotEvent, time: datetime) -> Row:
    match event:
        case fleet.BotObserved(last=last):
            marks: Row = {"known": True, "heard_until": last.at, "last_seen": last.at}
            starts = last.heartbeat.ping == "start" and last.at > (row["scheduled_at"] or last.at)
            marks["started_at"] = (row["started_at"] or last.at) if starts else None
            marks["outlived"] = event.runs.outlived if event.runs else row["outlived"]
            return vars(last.heartbeat) | marks | _flags(event)
        case fleet.BotScheduled(schedule=schedule):
            terms = vars(schedule) if schedule else {"every_seconds": None, "grace_seconds": None}
            since = {
                "scheduled_at": time if schedule else None,
                "started_at": None,
                "suspended": False,
            }
            return terms | since | {"known": True, "cron_key": cron_key(schedule)}
        case fleet.BotScheduleSuspended():
            return {"suspended": True}
        case fleet.BotScheduleResumed():
            return {"scheduled_at": time, "started_at": None, "suspended": False}
        case fleet.BotRegistered() | fleet.BotRenamed():
            naming = {"given_name": event.name, "given_strategy_name": event.strategy_name}
            return naming | {"known": True}
        case fleet.BotKeyIssued():
            return {"known": True}
        case fleet.BotDeleted():
            return _BLANK | {"heard_until": event.heartbeats_until}
    return {}


def _flags(event: fleet.BotObserved) -> Row:
    match event:
        case fleet.BotUnstable():
            return {"instability": event.reason}
        case fleet.BotStable():
            return {"instability": None}
        case fleet.BotStarted():
            return {"suspended": False}
    return {}
