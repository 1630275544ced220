"""A bot's health, from its state and its last heartbeat. columns.py says the same in SQL."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ...events.fleet import Condition, Sighting
from ..instances.state import Instance
from . import schedules
from .answers import Health
from .schedules import LONG_AGO
from .state import BotState, reported


class Heard(NamedTuple):
    """As much of a heartbeat as silence and health depend on."""

    at: datetime
    condition: Condition
    started: bool = False
    """Whether it announced a run, which has yet to report its end."""
    seq: int = 0
    """Where its sample is. 0 if only a lasting event has it."""

    @classmethod
    def of(cls, last: Sighting, seq: int = 0) -> "Heard":
        return cls(last.at, last.heartbeat.condition, last.heartbeat.ping == "start", seq)


def deadline(
    bot: BotState, heard: Heard | None, instance: Instance | None, stale_after: timedelta
) -> datetime | None:
    """When silence becomes a trouble. None if the bot is not expected to be heard from."""
    stopped = _has_stopped(bot, heard)
    if bot.schedule and bot.scheduled_at:
        if stopped and bot.suspended_at:
            return None
        if started_at := unfinished_since(bot, heard):
            return started_at + timedelta(seconds=bot.schedule.grace_seconds)
        return schedules.deadline(
            bot.schedule, max(bot.scheduled_at, heard.at if heard else LONG_AGO)
        )
    if heard is None:
        return None
    if not stopped:
        return heard.at + stale_after
    if instance is None or instance.is_stopped:
        return None
    # Its STOPPED was an earlier process's, if the instance has been started since.
    started_at = max(instance.requested_at, instance.came_up_at or instance.requested_at)
    return started_at + stale_after if started_at > heard.at else None


def unfinished_since(bot: BotState, heard: Heard | None) -> datetime | None:
    """A scheduled run has only the grace to finish, and starting again gives it no more."""
    if heard and heard.started and bot.scheduled_at and heard.at > bot.scheduled_at:
        return bot.started_at or heard.at
    return None


def _has_stopped(bot: BotState, heard: Heard | None) -> bool:
    return heard is not None and heard.condition == "stopped" and not bot.runs.outlived


def is_stopped(instance: Instance | None) -> bool:
    return instance is not None and instance.is_stopped


def health_of(
    bot: BotState,
    heard: Heard | None,
    instance: Instance | None,
    stale_after: timedelta,
    now: datetime,
) -> Health:
    if is_stopped(instance):
        return "stopped"
    overdue = (deadline(bot, heard, instance, stale_after) or now) < now
    if heard is None:
        return "silent" if overdue else "never_seen"
    if _has_stopped(bot, heard):
        return "silent" if overdue else "stopped"
    if heard.condition == "failing" or bot.instability:
        return "failing"
    if overdue:
        return "silent"
    return "paused" if heard.condition == "paused" else "healthy"


def silence(at: datetime | None, *, scheduled: bool, started_at: datetime | None = None) -> str:
    if at is None:
        return "has never reported, though its schedule had it due"
    when = f"{started_at or at:%Y-%m-%d %H:%M:%S} UTC"
    if started_at:
        return f"started a run at {when}, and has not finished it"
    return f"has {'missed its schedule, and ' if scheduled else ''}sent no heartbeat since {when}"


def health_detail(row: Mapping[str, Any]) -> str | None:
    match row["health"]:
        case "failing":
            reason = row["instability"] or reported(row)
        case "silent":
            reason = silence(
                row["last_seen"], scheduled=row["scheduled"], started_at=row["started_at"]
            )
        case "never_seen":
            reason = "has sent no heartbeat yet"
        case "paused":
            reason = reported(row)
        case "stopped" if row["instance_stopped"]:
            return "Its instance is stopped"
        case "stopped" if row["message"]:
            reason = reported(row)
        case _:
            return None
    return f"It {reason}"
