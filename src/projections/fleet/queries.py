"""Questions about the fleet. Whatever depends on the time is worked out here, when asked."""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter
from sqlalchemy import (
    BigInteger,
    ColumnElement,
    FromClause,
    Select,
    asc,
    bindparam,
    case,
    desc,
    func,
    literal_column,
    or_,
    select,
    union,
)

from ...core.log.inputs import AS_LOWER, AS_UPPER, Instant
from ...core.projecting.projection import Time
from ...core.projecting.views import MAX_OFFSET, Views
from ...core.projecting.writer import among
from ...events.fleet import Heartbeat, Label, Sighting, bot_subject
from ..instances.tables import managed
from .registry import BotRegistry
from .tables import FLEET, HEARTBEATS, LABELS, bots, latest

_LONG_AGO = datetime.fromtimestamp(0, UTC)

State = Literal["RUNNING", "STOPPED", "UNKNOWN"]

# fmt: off
Sort = Literal[
    "bot_id", "name", "strategy_name", "state", "exchange", "symbol", "version", "last_seen",
    "-bot_id", "-name", "-strategy_name", "-state", "-exchange", "-symbol", "-version",
    "-last_seen",
]
# fmt: on


class BotStatus(BaseModel):
    bot_id: str
    name: str
    strategy_name: str
    state: State
    degraded: bool
    degraded_reason: Literal["STALE_HEARTBEAT"] | None
    instance_id: str | None
    runtime_mode: Literal["PAPER", "LIVE"] | None
    exchange: str | None
    symbol: str | None
    status: str | None
    last_seen: Instant | None
    version: str | None


_STATUSES = TypeAdapter(list[BotStatus])


class Bot(BotStatus):
    reported_mode: str | None = Field(description="The runtime mode as sent, whatever it was")
    bot_time: Instant | None = Field(description="The bot's own clock in its last heartbeat")
    clock_skew_seconds: float | None = Field(description="Positive if the bot's clock is ahead")
    metadata: dict[str, Any] | None


class BotFilter(BaseModel):
    state: Annotated[State, AS_UPPER] | None = None
    exchange: Label | None = Field(None, description="In any letter case")
    symbol: Label | None = None
    degraded: bool | None = None
    q: Label | None = Field(None, description="Part of the name or id, in any letter case")
    sort: Annotated[Sort, AS_LOWER] = Field("bot_id", description="A leading - reverses it")


class Summary(BaseModel):
    total: int
    by_state: dict[State, int]
    degraded: int


def _word(text: str) -> ColumnElement[str]:
    return literal_column(f"'{text}'")


_sample_is_newer = latest.c.last_seen > func.coalesce(bots.c.heard_until, _word("-infinity"))
_listed = or_(bots.c.known, _sample_is_newer)
_both = bots.join(latest, bots.c.bot_id == latest.c.bot_id, full=True)
_is_managed = managed.c.bot_id == bots.c.bot_id
_everything = _both.outerjoin(managed, _is_managed)


def _heard(column: str) -> ColumnElement[Any]:
    """A field of the last good heartbeat: the sample's, or the one that a lasting event carries."""
    return case((_sample_is_newer, latest.c[column]), else_=bots.c[column])


def _first(*choices: ColumnElement[Any]) -> ColumnElement[str]:
    return func.coalesce(*(func.nullif(choice, _word("")) for choice in choices))


def _one_of(value: ColumnElement[Any], *words: str) -> ColumnElement[str]:
    return case((value.in_([_word(word) for word in words]), value))


_bot_id = func.coalesce(bots.c.bot_id, latest.c.bot_id)
_status = case(
    (managed.c.stopped, _word("STOPPED")),
    (_heard("last_seen").is_not(None), _first(_heard("status"), _word("RUNNING"))),
)
_degraded = (_heard("last_seen") < bindparam("stale_before", type_=Time)).is_(True)

_FIELDS: dict[str, ColumnElement[Any]] = {
    "bot_id": _bot_id,
    "name": _first(bots.c.given_name, _heard("name"), _bot_id),
    "strategy_name": _first(bots.c.given_strategy_name, _heard("strategy_name"), _word("unknown")),
    "state": func.coalesce(_one_of(_status, "RUNNING", "STOPPED"), _word("UNKNOWN")),
    "degraded": _degraded,
    "degraded_reason": case((_degraded, _word("STALE_HEARTBEAT"))),
    "runtime_mode": _one_of(_heard("runtime_mode"), "PAPER", "LIVE"),
    "status": _status,
    **{n: _heard(n) for n in ("instance_id", "exchange", "symbol", "last_seen", "version")},
}


def _folded(text: ColumnElement[Any]) -> ColumnElement[str]:
    return func.lower(text.collate("default"))  # ids are bytewise, which knows only ASCII's cases


def _contains(field: str) -> ColumnElement[bool]:
    return func.strpos(_folded(_FIELDS[field]), func.lower(bindparam("q"))) > 0


_FILTERS: dict[str, ColumnElement[bool]] = {
    "state": _FIELDS["state"] == bindparam("state"),
    "exchange": _folded(_FIELDS["exchange"]) == func.lower(bindparam("exchange")),
    "symbol": _FIELDS["symbol"] == bindparam("symbol"),
    "degraded": _degraded.self_group() == bindparam("degraded"),
    "q": or_(_contains("name"), _contains("bot_id")),
}

_columns = [value.label(name) for name, value in _FIELDS.items()]
_statuses = select(*_columns).select_from(_everything).where(_listed)


def _joined(ids: FromClause) -> FromClause:
    """All that is known of these bots, by index."""
    return (
        ids.outerjoin(bots, bots.c.bot_id == ids.c.bot_id)
        .outerjoin(latest, latest.c.bot_id == ids.c.bot_id)
        .outerjoin(managed, _is_managed)
    )


_limit, _offset = (bindparam(name, type_=BigInteger) for name in ("limit", "offset"))


def _in_order_of_id(direction: Callable[[Any], Any]) -> Select[*tuple[Any, ...]]:
    """No index can order the full join, but the page is among the first bots of its two tables."""
    firsts = [
        select(table.c.bot_id)
        .outerjoin(other, other.c.bot_id == table.c.bot_id)
        .where(_listed)
        .order_by(direction(table.c.bot_id))
        .limit(_offset + _limit)
        for table, other in ((bots, latest), (latest, bots))
    ]
    ids = union(*firsts).order_by(direction("bot_id")).limit(_limit).offset(_offset).subquery()
    return select(*_columns).select_from(_joined(ids)).order_by(direction(ids.c.bot_id))


@lru_cache(maxsize=512)
def listing(filters: tuple[str, ...], sort: str) -> tuple[Select[*tuple[Any, ...]], Select[int]]:
    """The page query and the count query, built once for each combination."""
    conditions = [_FILTERS[name] for name in filters]
    count = select(func.count().label("total")).select_from(_everything).where(_listed, *conditions)
    field, direction = sort.removeprefix("-"), desc if sort.startswith("-") else asc
    if field == "bot_id" and not filters:
        return _in_order_of_id(direction), count
    key = _FIELDS[field] if field == "last_seen" else _FIELDS[field].collate("C")
    page = _statuses.where(*conditions).order_by(direction(key).nulls_last(), _bot_id)
    return page.limit(_limit).offset(_offset), count


async def list_bots(
    views: Views, wanted: BotFilter, stale_before: datetime, limit: int, offset: int
) -> tuple[list[BotStatus], int]:
    values = wanted.model_dump(include=set(_FILTERS), exclude_none=True)
    page, count = listing(tuple(values), wanted.sort)
    values |= {"stale_before": stale_before, "limit": limit, "offset": min(offset, MAX_OFFSET)}
    rows = await views.rows(page, values)
    total = (await views.rows(count, values))[0]["total"]
    return _STATUSES.validate_python(rows), total


_wanted = select(bindparam("bot_id", type_=bots.c.bot_id.type).label("bot_id")).subquery()
_one_bot = (
    select(
        *_columns,
        _heard("runtime_mode").label("reported_mode"),
        _heard("timestamp").label("bot_time"),
        _heard("metadata").label("metadata"),
    )
    .select_from(_joined(_wanted))
    .where(_listed)
)


async def find_bot(views: Views, bot_id: str, stale_before: datetime) -> Bot | None:
    """None only if the log, as it is now, does not know the bot."""
    query = _one_bot.params(bot_id=bot_id, stale_before=stale_before)
    if not (row := await views.find(query, HEARTBEATS, FLEET)):
        return None
    skew = (row["bot_time"] - row["last_seen"]).total_seconds() if row["bot_time"] else None
    return Bot(**row, clock_skew_seconds=skew)


async def unrecorded_heartbeat(views: Views, registry: BotRegistry, bot_id: str) -> datetime | None:
    """When a bot was heard from, if it is so new that only its samples know it."""
    bot, _ = await registry.load(bot_subject(bot_id))
    found = None if bot.known else await find_bot(views, bot_id, _LONG_AGO)
    return found.last_seen if found else None


async def is_listed(views: Views, registry: BotRegistry, bot_id: str) -> bool:
    """For a bot that the log has recorded, this needs no database."""
    heard_at = await unrecorded_heartbeat(views, registry, bot_id)
    return heard_at is not None or registry.known(bot_subject(bot_id))[0].known


_has_instance = [
    select(table.c.bot_id).where(table.c.instance_id == bindparam("instance_id"))
    for table in (latest, bots)
]
_maybe = union(*_has_instance).subquery()
_claimants = (
    select(_maybe.c.bot_id)
    .select_from(_joined(_maybe))
    .where(_listed, _heard("instance_id") == bindparam("instance_id"))
    .limit(2)
)


async def bots_reporting(views: Views, instance_id: str) -> list[str]:
    """Up to two of the bots whose last heartbeat gave this instance id."""
    await views.catch_up(HEARTBEATS, FLEET)
    return [row["bot_id"] for row in await views.rows(_claimants, {"instance_id": instance_id})]


async def reported_instance_id(views: Views, bot_id: str) -> str | None:
    await views.catch_up(HEARTBEATS)
    bot = await find_bot(views, bot_id, _LONG_AGO)
    return bot.instance_id or None if bot else None


_all = _statuses.subquery()
_counts = select(
    _all.c.state, func.count().label("bots"), func.count().filter(_all.c.degraded).label("degraded")
).group_by(_all.c.state)


async def summarize(views: Views, stale_before: datetime) -> Summary:
    rows = await views.rows(_counts, {"stale_before": stale_before})
    by_state: dict[State, int] = {"RUNNING": 0, "STOPPED": 0, "UNKNOWN": 0}
    by_state |= {row["state"]: row["bots"] for row in rows}
    degraded = sum(row["degraded"] for row in rows)
    return Summary(total=sum(by_state.values()), by_state=by_state, degraded=degraded)


_sightings = select(
    _bot_id.label("bot_id"),
    *(_heard(name).label(name) for name in (*LABELS, "timestamp", "metadata", "last_seen")),
)


async def longest_silent(views: Views, started_by: datetime, limit: int) -> list[Sighting]:
    """The last sightings of the bots that are expected to be heard from, oldest first.

    An instance is not, while it is stopped or if it was started after `started_by`.
    """
    excused = or_(managed.c.stopped, managed.c.since > started_by).is_(True)
    query = _sightings.select_from(_everything).where(bots.c.expected, ~excused)
    return _as_sightings(await views.rows(query.order_by("last_seen").limit(limit)))


async def followed_by_garbage(views: Views, bot_ids: Iterable[str], run: int) -> list[Sighting]:
    """The last sightings of those bots whose subject has had `run` bad messages since."""
    rejected = HEARTBEATS.rejected
    since = select(func.count()).where(
        rejected.c.subject == latest.c.subject, rejected.c.seq > latest.c.seq
    )
    query = latest.select().where(among(latest.c.bot_id, bot_ids), since.scalar_subquery() >= run)
    return _as_sightings(await views.rows(query))


def _as_sightings(rows: Sequence[Any]) -> list[Sighting]:
    return [Sighting(at=row["last_seen"], heartbeat=Heartbeat(**row)) for row in rows]
