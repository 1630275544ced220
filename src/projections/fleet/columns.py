"""A bot's fields as SQL: its latest sample joined to its lasting facts, judged as of a moment."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, get_args

from sqlalchemy import (
    ARRAY,
    ColumnElement,
    FromClause,
    Interval,
    Text,
    and_,
    bindparam,
    case,
    cast,
    func,
    literal_column,
    or_,
)
from sqlalchemy.dialects.postgresql import JSONB

from ...core.projecting.projection import Time
from ...events.fleet import CONDITIONS, Condition
from ..instances.tables import managed
from .answers import Health
from .schedules import LONG_AGO
from .tables import bots, latest


@dataclass(frozen=True)
class Moment:
    """What a query takes from the present. By default nothing is overdue, and there is room."""

    now: datetime = LONG_AGO
    stale_before: datetime = LONG_AGO
    cron_cutoffs: dict[str | None, str] = field(default_factory=dict)
    room_since: datetime = LONG_AGO


def _word(text: str) -> ColumnElement[str]:
    return literal_column(f"'{text}'")


_sample_is_newer = latest.c.last_seen > func.coalesce(bots.c.heard_until, _word("-infinity"))
_had_room = latest.c.last_seen > bindparam("room_since", LONG_AGO, type_=Time)
listed = or_(bots.c.known, and_(_sample_is_newer, _had_room))
_both = bots.join(latest, bots.c.bot_id == latest.c.bot_id, full=True)
_is_managed = managed.c.bot_id == bots.c.bot_id
everything = _both.outerjoin(managed, _is_managed)


def heard(column: str) -> ColumnElement[Any]:
    """A field of the last good heartbeat: the sample's, or the one that a lasting event carries."""
    return case((_sample_is_newer, latest.c[column]), else_=bots.c[column])


# A lasting event leaves out large metadata, so here the sample of the same heartbeat wins.
metadata = case(
    (latest.c.last_seen == bots.c.last_seen, latest.c.metadata), else_=heard("metadata")
)


def _first(*choices: ColumnElement[Any]) -> ColumnElement[str]:
    return func.coalesce(*(func.nullif(choice, _word("")) for choice in choices))


def _one_of(value: ColumnElement[Any], *words: str) -> ColumnElement[str]:
    return case((value.in_([_word(word) for word in words]), value))


any_id = func.coalesce(bots.c.bot_id, latest.c.bot_id)
_status = case(
    (managed.c.stopped, _word("STOPPED")),
    (heard("last_seen").is_not(None), _first(heard("status"), _word("RUNNING"))),
)
_last_seen = heard("last_seen")
_stale_before = bindparam("stale_before", type_=Time)


def _is(condition: Condition) -> ColumnElement[bool]:
    words = [_word(word) for word, meaning in CONDITIONS.items() if meaning == condition]
    return func.upper(func.btrim(heard("status"), literal_column(r"E' \t\r\n'"))).in_(words)


def _ago(seconds: ColumnElement[Any]) -> ColumnElement[Any]:
    return bindparam("now", type_=Time) - seconds * literal_column("interval '1 second'", Interval)


# health.py says the same in Python, for when there is no database.
scheduled = bots.c.scheduled_at.is_not(None)
_reported = func.greatest(_last_seen, bots.c.scheduled_at)
_cron_cutoff = cast(bindparam("cron_cutoffs", type_=JSONB).op("->>")(bots.c.cron_key), Time)
_has_stopped = and_(_is("stopped"), bots.c.outlived.is_not(True))
started_at = case(
    (
        and_(heard("ping") == _word("start"), _last_seen > bots.c.scheduled_at),
        func.coalesce(bots.c.started_at, _last_seen),
    )
)
_overdue = case(
    (~scheduled, _last_seen < _stale_before),
    (and_(bots.c.suspended, _has_stopped), literal_column("false")),
    (started_at.is_not(None), started_at < _ago(bots.c.grace_seconds)),
    (bots.c.cron_key.is_not(None), _reported < _cron_cutoff),
    else_=_reported < _ago(bots.c.every_seconds + bots.c.grace_seconds),
).is_(True)
_degraded = and_(_overdue, _last_seen.is_not(None)).self_group()
_never_came_back = and_(managed.c.since > _last_seen, managed.c.since < _stale_before)
health = case(
    (managed.c.stopped, _word("stopped")),
    (
        _has_stopped,
        case(
            (case((scheduled, _overdue), else_=_never_came_back), _word("silent")),
            else_=_word("stopped"),
        ),
    ),
    (or_(_is("failing"), bots.c.instability.is_not(None)), _word("failing")),
    (_overdue, _word("silent")),
    (_last_seen.is_(None), _word("never_seen")),
    (_is("paused"), _word("paused")),
    else_=_word("healthy"),
)
urgency = func.array_position(
    _word("{" + ",".join(get_args(Health)) + "}").cast(ARRAY(Text)), health
)

FIELDS: dict[str, ColumnElement[Any]] = {
    "bot_id": any_id,
    "name": _first(bots.c.given_name, heard("name"), any_id),
    "strategy_name": _first(bots.c.given_strategy_name, heard("strategy_name"), _word("unknown")),
    "state": func.coalesce(_one_of(_status, "RUNNING", "STOPPED"), _word("UNKNOWN")),
    "degraded": _degraded,
    "degraded_reason": case((_degraded, _word("STALE_HEARTBEAT"))),
    "runtime_mode": _one_of(heard("runtime_mode"), "PAPER", "LIVE"),
    "status": _status,
    **{n: heard(n) for n in ("instance_id", "exchange", "symbol", "last_seen", "version")},
}


def _folded(text: ColumnElement[Any]) -> ColumnElement[str]:
    return func.lower(text.collate("default"))  # ids are bytewise, which knows only ASCII's cases


def _contains(field: str) -> ColumnElement[bool]:
    return func.strpos(_folded(FIELDS[field]), func.lower(bindparam("q"))) > 0


FILTERS: dict[str, ColumnElement[bool]] = {
    "state": FIELDS["state"] == bindparam("state"),
    "exchange": _folded(FIELDS["exchange"]) == func.lower(bindparam("exchange")),
    "symbol": FIELDS["symbol"] == bindparam("symbol"),
    "degraded": _degraded == bindparam("degraded"),
    "health": health == bindparam("health"),
    "q": or_(_contains("name"), _contains("bot_id")),
}


def joined(ids: FromClause) -> FromClause:
    """All that is known of these bots, by index."""
    return (
        ids.outerjoin(bots, bots.c.bot_id == ids.c.bot_id)
        .outerjoin(latest, latest.c.bot_id == ids.c.bot_id)
        .outerjoin(managed, _is_managed)
    )
