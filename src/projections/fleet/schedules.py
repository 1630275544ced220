"""When a schedule has a bot due. Times are in UTC, and cron follows Debian's through DST."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from cronsim import CronSim

from ...events.fleet import Schedule

NEVER = datetime(9000, 1, 1, tzinfo=UTC)
LONG_AGO = datetime.fromtimestamp(0, UTC)


def deadline(schedule: Schedule, after: datetime) -> datetime:
    """By when the next report must come."""
    return next_due(schedule, after) + timedelta(seconds=schedule.grace_seconds)


@lru_cache(maxsize=65_536)
def next_due(schedule: Schedule, after: datetime) -> datetime:
    if schedule.every_seconds:
        return after + timedelta(seconds=schedule.every_seconds)
    # In the hour that is repeated, cronsim may first give a time in the earlier of the two.
    times = (time.astimezone(UTC) for time in _cron(schedule, after))
    return next((time for time in times if time > after), NEVER)


def last_due(schedule: Schedule, until: datetime) -> datetime:
    """The latest time of a cron schedule that is not after `until`."""
    times = (time.astimezone(UTC) for time in _cron(schedule, until, reverse=True))
    due = next((time for time in times if time <= until), LONG_AGO)
    while (later := next_due(schedule, due)) <= until:  # going back, it skips a repeated hour
        due = later
    return due


def cron_key(schedule: Schedule | None) -> str | None:
    """The same for all bots that miss the same deadlines."""
    if schedule is None or schedule.cron is None:
        return None
    return f"{schedule.cron} {schedule.timezone} {schedule.grace_seconds}"


def _cron(schedule: Schedule, start: datetime, *, reverse: bool = False) -> CronSim:
    local = start.astimezone(ZoneInfo(schedule.timezone or "UTC"))
    return CronSim(schedule.cron or "", local, reverse)
