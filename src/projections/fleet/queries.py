"""Questions about the fleet. Whatever depends on the time is worked out here, when asked."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any, get_args

from pydantic import TypeAdapter
from sqlalchemy import (
    BigInteger,
    Select,
    asc,
    bindparam,
    desc,
    func,
    select,
    union,
)

from ...core.projecting.views import MAX_OFFSET, Views
from ...core.projecting.writer import Row, among
from ...events.fleet import Heartbeat, Sighting, bot_subject
from ..instances.tables import managed
from .answers import Bot, BotFilter, BotHealth, BotStatus, Health, HealthFilter, State, Summary
from .columns import (
    FIELDS,
    FILTERS,
    Moment,
    any_id,
    everything,
    health,
    heard,
    joined,
    listed,
    metadata,
    scheduled,
    started_at,
    urgency,
)
from .health import health_detail
from .registry import BotRegistry
from .tables import FLEET, HEARTBEATS, bots, latest

_columns = [value.label(name) for name, value in FIELDS.items()]
_health_columns = [
    *_columns,
    health.label("health"),
    scheduled.label("scheduled"),
    managed.c.stopped.label("instance_stopped"),
    bots.c.instability,
    started_at.label("started_at"),
    *(heard(name).label(name) for name in ("message", "ping")),
]
_STATUSES = TypeAdapter(list[BotStatus])


_limit, _offset = (bindparam(name, type_=BigInteger) for name in ("limit", "offset"))


def _in_order_of_id(
    columns: Sequence[Any], direction: Callable[[Any], Any]
) -> Select[*tuple[Any, ...]]:
    """No index can order the full join, but the page is among the first bots of its two tables."""
    firsts = [
        select(table.c.bot_id)
        .outerjoin(other, other.c.bot_id == table.c.bot_id)
        .where(listed)
        .order_by(direction(table.c.bot_id))
        .limit(_offset + _limit)
        for table, other in ((bots, latest), (latest, bots))
    ]
    ids = union(*firsts).order_by(direction("bot_id")).limit(_limit).offset(_offset).subquery()
    return select(*columns).select_from(joined(ids)).order_by(direction(ids.c.bot_id))


_SORT_KEYS = {"last_seen": FIELDS["last_seen"], "health": urgency}


@lru_cache(maxsize=512)
def listing(
    filters: tuple[str, ...], sort: str, with_health: bool = False
) -> tuple[Select[*tuple[Any, ...]], Select[int]]:
    """The page query and the count query, built once for each combination."""
    conditions = [FILTERS[name] for name in filters]
    count = select(func.count().label("total")).select_from(everything).where(listed, *conditions)
    columns = _health_columns if with_health else _columns
    field, direction = sort.removeprefix("-"), desc if sort.startswith("-") else asc
    if field == "bot_id" and not filters:
        return _in_order_of_id(columns, direction), count
    key = _SORT_KEYS[field] if field in _SORT_KEYS else FIELDS[field].collate("C")
    page = select(*columns).select_from(everything).where(listed, *conditions)
    page = page.order_by(direction(key).nulls_last(), any_id)
    return page.limit(_limit).offset(_offset), count


async def list_bots(
    views: Views, wanted: BotFilter, moment: Moment, limit: int, offset: int
) -> tuple[list[BotStatus], int]:
    rows, total = await _page(views, wanted, moment, limit, offset)
    return _STATUSES.validate_python(rows), total


async def list_health(
    views: Views, wanted: HealthFilter, moment: Moment, limit: int, offset: int
) -> tuple[list[BotHealth], int]:
    rows, total = await _page(views, wanted, moment, limit, offset)
    return [BotHealth(**row, health_detail=health_detail(row)) for row in rows], total


async def _page(
    views: Views, wanted: BotFilter | HealthFilter, moment: Moment, limit: int, offset: int
) -> tuple[Sequence[Row], int]:
    values = wanted.model_dump(include=set(FILTERS), exclude_none=True)
    page, count = listing(tuple(values), wanted.sort, isinstance(wanted, HealthFilter))
    values |= vars(moment) | {"limit": limit, "offset": min(offset, MAX_OFFSET)}
    return await views.rows(page, values), (await views.rows(count, values))[0]["total"]


_wanted = select(bindparam("bot_id", type_=bots.c.bot_id.type).label("bot_id")).subquery()
_one_bot = (
    select(
        *_health_columns,
        heard("run_id").label("run_id"),
        heard("runtime_mode").label("reported_mode"),
        heard("timestamp").label("bot_time"),
        metadata.label("metadata"),
    )
    .select_from(joined(_wanted))
    .where(listed)
)


async def find_bot(views: Views, bot_id: str, moment: Moment) -> Bot | None:
    """None only if the log, as it is now, does not know the bot."""
    query = _one_bot.params(bot_id=bot_id, **vars(moment))
    if not (row := await views.find(query, HEARTBEATS, FLEET)):
        return None
    skew = (row["bot_time"] - row["last_seen"]).total_seconds() if row["bot_time"] else None
    return Bot(**row, health_detail=health_detail(row), clock_skew_seconds=skew)


async def unrecorded_heartbeat(views: Views, registry: BotRegistry, bot_id: str) -> datetime | None:
    """When a bot was heard from, if it is so new that only its samples know it."""
    bot, _ = await registry.load(bot_subject(bot_id))
    moment = Moment(room_since=registry.room_since)
    found = None if bot.known else await find_bot(views, bot_id, moment)
    return found.last_seen if found else None


async def is_listed(views: Views, registry: BotRegistry, bot_id: str) -> bool:
    """For a bot that the log has recorded, this needs no database."""
    heard_at = await unrecorded_heartbeat(views, registry, bot_id)
    return heard_at is not None or registry.known(bot_subject(bot_id))[0].known


# botplane itself asks `Reporters` for the next two, but they are released.
_has_instance = [
    select(table.c.bot_id).where(table.c.instance_id == bindparam("instance_id"))
    for table in (latest, bots)
]
_maybe = union(*_has_instance).subquery()
_claimants = (
    select(_maybe.c.bot_id)
    .select_from(joined(_maybe))
    .where(listed, heard("instance_id") == bindparam("instance_id"))
    .limit(2)
)


async def bots_reporting(views: Views, instance_id: str) -> list[str]:
    """Up to two of the bots whose last heartbeat gave this instance id."""
    await views.catch_up(HEARTBEATS, FLEET)
    return [row["bot_id"] for row in await views.rows(_claimants, {"instance_id": instance_id})]


async def reported_instance_id(views: Views, bot_id: str) -> str | None:
    await views.catch_up(HEARTBEATS)
    bot = await find_bot(views, bot_id, Moment())
    return bot.instance_id or None if bot else None


_judged = (FIELDS["state"].label("state"), health.label("health"), FIELDS["degraded"].label("old"))
_all = select(*_judged).select_from(everything).where(listed).subquery()
_counts = select(*_all.c, func.count().label("bots")).group_by(*_all.c)


async def summarize(views: Views, moment: Moment) -> Summary:
    by_state: dict[State, int] = dict.fromkeys(get_args(State), 0)
    by_health: dict[Health, int] = dict.fromkeys(get_args(Health), 0)
    rows = await views.rows(_counts, vars(moment))
    for row in rows:
        by_state[row["state"]] += row["bots"]
        by_health[row["health"]] += row["bots"]
    degraded = sum(row["bots"] for row in rows if row["old"])
    total = sum(by_state.values())
    return Summary(total=total, by_state=by_state, by_health=by_health, degraded=degraded)


async def followed_by_garbage(views: Views, bot_ids: Iterable[str], run: int) -> list[Sighting]:
    """The last sightings of those bots whose subject has had `run` bad messages since."""
    rejected = HEARTBEATS.rejected
    since = select(func.count()).where(
        rejected.c.subject == latest.c.subject, rejected.c.seq > latest.c.seq
    )
    query = latest.select().where(among(latest.c.bot_id, bot_ids), since.scalar_subquery() >= run)
    rows = await views.rows(query)
    return [Sighting(at=row["last_seen"], heartbeat=Heartbeat(**row)) for row in rows]
