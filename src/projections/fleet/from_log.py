"""The list of bots without the database: read from the log, and filtered as the tables would be."""

from datetime import datetime, timedelta
from typing import Any

from ...core.log.log import Log
from ...events.fleet import Heartbeat, Sighting
from ..instances.registry import InstanceRegistry
from ..instances.state import Instance
from .answers import BotHealth, BotSelection
from .health import Heard, deadline, health_detail, health_of, is_stopped, unfinished_since
from .registry import BotRegistry
from .sightings import latest_samples, recorded_sighting
from .state import BotState


async def all_bots(
    log: Log, bots: BotRegistry, instances: InstanceRegistry, stale_after: timedelta, now: datetime
) -> list[BotHealth]:
    """By id, with everything that the log holds now. It reads one message for each bot."""
    samples: dict[str, Sighting] = {}
    async for _, last in latest_samples(log):
        if (held := samples.get(last.heartbeat.bot_id)) is None or held.at < last.at:
            samples[last.heartbeat.bot_id] = last
    await bots.catch_up()
    managed = {each.name: each for each in (await instances.current()).by_id.values()}
    found = []
    for bot_id in sorted({*samples, *bots.ids()}):
        bot, sample = bots.of(bot_id), samples.get(bot_id)
        if sample and bots.counts(bot, sample.at) and sample.at >= (bot.heard_until or sample.at):
            newest: Sighting | None = sample
        elif bot.known:
            newest = await recorded_sighting(log, bot)
        else:
            continue
        # Its later heartbeats may have been trimmed, and then only the watchdog knows of them.
        as_of = newest.at if newest and not (sample or bot.stale) else now
        found.append(_described(bot_id, bot, newest, managed.get(bot_id), stale_after, as_of))
    return found


def matches(bot: BotHealth, wanted: BotSelection) -> bool:
    exact = wanted.model_dump(include={"state", "symbol", "degraded", "health"}, exclude_none=True)
    exchange, part = wanted.exchange, (wanted.q or "").lower()
    return (
        all(getattr(bot, name) == value for name, value in exact.items())
        and (exchange is None or exchange.lower() == (bot.exchange and bot.exchange.lower()))
        and (part in bot.name.lower() or part in bot.bot_id.lower())
    )


def _described(
    bot_id: str,
    bot: BotState,
    last: Sighting | None,
    instance: Instance | None,
    stale_after: timedelta,
    now: datetime,
) -> BotHealth:
    heartbeat = last.heartbeat if last else Heartbeat(bot_id=bot_id)
    heard = Heard.of(last) if last else None
    status = "STOPPED" if is_stopped(instance) else last and (heartbeat.status or "RUNNING")
    due = (
        deadline(bot, heard, None, stale_after) if bot.schedule else last and last.at + stale_after
    )
    degraded = bool(last and due and due < now)
    row: dict[str, Any] = vars(heartbeat) | {
        "name": bot.name or heartbeat.name or bot_id,
        "strategy_name": bot.strategy_name or heartbeat.strategy_name or "unknown",
        "state": status if status in ("RUNNING", "STOPPED") else "UNKNOWN",
        "status": status,
        "degraded": degraded,
        "degraded_reason": "STALE_HEARTBEAT" if degraded else None,
        "runtime_mode": mode if (mode := heartbeat.runtime_mode) in ("PAPER", "LIVE") else None,
        "last_seen": last and last.at,
        "health": health_of(bot, heard, instance, stale_after, now),
        "scheduled": bot.schedule is not None,
        "started_at": unfinished_since(bot, heard),
        "instance_stopped": is_stopped(instance),
        "instability": bot.instability and bot.instability.reason,
    }
    return BotHealth(**row, health_detail=health_detail(row))
