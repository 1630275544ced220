"""Rules for a bot's schedule."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from ...core.errors import NotFound
from ...core.log.events import Event
from ...core.log.inputs import NO_BOOLEAN
from ...events import fleet
from ...events.fleet import Label, Schedule
from ...projections.commands.state import RecentCommand, last_start
from ...projections.fleet.state import BotState
from .bots import require

_LONGEST_SECONDS = 10**8
_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


class NoSchedule(NotFound):
    def __init__(self) -> None:
        super().__init__("This bot has no schedule")


def _cron(text: str) -> str:
    expression = _NICKNAMES.get(text.strip().lower(), " ".join(text.split()))
    try:
        next(CronSim(expression, datetime(2000, 1, 1, tzinfo=UTC)))
    except (CronSimError, ValueError) as error:
        raise ValueError(f"must be a cron expression, such as 30 2 * * *: {error}") from None
    except StopIteration:
        raise ValueError("names no time that will ever come") from None
    return expression


def _timezone(name: str) -> str:
    name = "UTC" if name.strip().upper() == "UTC" else name.strip()
    try:
        if name in ("localtime", "posixrules"):  # which differ from one machine to the next
            raise KeyError(name)
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError("must be the name of a time zone, such as Europe/Berlin") from None
    return name


class NewSchedule(BaseModel):
    """Give `every_seconds` or `cron`."""

    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")  # or a `tz` would mean UTC

    every_seconds: Annotated[float, Field(ge=0.1, le=_LONGEST_SECONDS), NO_BOOLEAN] | None = None
    cron: Annotated[Label, AfterValidator(_cron)] | None = None
    timezone: Annotated[Label, AfterValidator(_timezone)] | None = Field(
        None, description="That of `cron`. Default: UTC"
    )
    grace_seconds: Annotated[float, Field(ge=0, le=_LONGEST_SECONDS), NO_BOOLEAN] | None = Field(
        None, description="How late a report may be. Default: 60"
    )

    @model_validator(mode="before")
    @classmethod
    def _as_shown(cls, given: Any) -> Any:
        """What GET gave may be sent back."""
        if not isinstance(given, dict):
            return given
        return {k: v for k, v in given.items() if k not in ("bot_id", "since", "suspended")}

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.every_seconds is None) == (self.cron is None):
            raise ValueError("Give every_seconds or cron, and not both")
        return self

    def complete(self) -> Schedule:
        return Schedule(
            every_seconds=self.every_seconds,
            cron=self.cron,
            timezone=self.cron and (self.timezone or "UTC"),
            grace_seconds=60 if self.grace_seconds is None else self.grace_seconds,
        )


def put(bot: BotState, bot_id: str, heard_at: datetime | None, schedule: Schedule) -> list[Event]:
    """The same one again changes nothing, or a job that sets its own would never be late."""
    require(bot, heard_at)
    unchanged = schedule == bot.schedule and not bot.suspended_at
    return [] if unchanged else [fleet.BotScheduled(bot_id=bot_id, schedule=schedule)]


def delete(bot: BotState, bot_id: str) -> list[Event]:
    if bot.schedule is None:
        raise NoSchedule
    return [fleet.BotScheduled(bot_id=bot_id, schedule=None)]


def follow_commands(bot: BotState, bot_id: str, commands: Sequence[RecentCommand]) -> list[Event]:
    """Given its recent STOP, START and RESTART commands."""
    if bot.scheduled_at is None:
        return []
    stops = (c.answered_at for c in commands if c.type == "STOP" and c.answer == "COMPLETED")
    stopped_at = max(filter(None, stops), default=None)
    started_at = last_start(commands)
    if bot.suspended_at:
        resumes = started_at and stopped_at and started_at > stopped_at
        return [fleet.BotScheduleResumed(bot_id=bot_id)] if resumes else []
    since = max(filter(None, (bot.scheduled_at, bot.running_since, started_at)))
    return [fleet.BotScheduleSuspended(bot_id=bot_id)] if stopped_at and stopped_at > since else []
