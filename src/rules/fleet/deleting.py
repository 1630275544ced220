"""Rules for deleting many bots at once."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from pydantic import Field, StrictBool, field_validator

from ...core.log.events import Event
from ...core.log.inputs import Instant
from ...projections.fleet.answers import BotHealth, BotSelection
from ...projections.fleet.state import BotState
from ...projections.instances.state import Instance
from . import bots
from .choosing import BotChoice, FleetFilter, named


class DeletionFilter(FleetFilter):
    """The filters of fleet commands, and two that pick out a flood of ids. Give at least one."""

    seen_once: StrictBool | None = Field(
        None, description="It sent one heartbeat, and has no registration, key or schedule"
    )
    first_seen_after: Instant | None = None

    @field_validator("first_seen_after")
    @classmethod
    def _not_long_ago(cls, given: datetime | None) -> datetime | None:
        """As epoch times, 2026 or 202602140830 would choose the whole fleet."""
        if given and given.year < 2000:
            raise ValueError("must be a time from the year 2000 on, such as 2026-02-14T08:30:00Z")
        return given


class Deletion(BotChoice):
    """Choose the bots by exactly one of `all`, `bot_ids` and `filter`."""

    filter: DeletionFilter | None = None
    dry_run: StrictBool = Field(False, description="Only say which bots would be deleted")


class Chosen(NamedTuple):
    doomed: list[BotHealth]
    managed: list[BotHealth]
    """Chosen too, but only their instances can be deleted."""


def choose(
    wanted: Deletion,
    fleet: Sequence[BotHealth],
    state_of: Callable[[str], BotState],
    instances: Mapping[str, Instance],
    matches: Callable[[BotHealth, BotSelection], bool],
) -> Chosen:
    if wanted.bot_ids:
        for bot_id in wanted.bot_ids:
            if instance := instances.get(bot_id):
                raise bots.IsManaged(instance, bot_id)
        fleet = named(fleet, wanted.bot_ids)
    elif by := wanted.filter:
        fleet = [b for b in fleet if matches(b, by) and _was_seen_so(b, state_of(b.bot_id), by)]
    return Chosen(
        [bot for bot in fleet if bot.bot_id not in instances],
        [bot for bot in fleet if bot.bot_id in instances],
    )


def delete(chosen: BotHealth, life: int, until: datetime | None, bot: BotState) -> list[Event]:
    """Nothing if it has been deleted since it was chosen, in that `life`."""
    if bot.life != life or not bots.exists(bot, chosen.last_seen):
        return []
    return bots.delete(bot, chosen.bot_id, chosen.last_seen, until)


def _was_seen_so(bot: BotHealth, state: BotState, wanted: DeletionFilter) -> bool:
    first_seen, after = state.first_seen_at or bot.last_seen, wanted.first_seen_after
    if after and not (first_seen and first_seen > after):
        return False
    return wanted.seen_once in (None, state.is_seen_once(bot.last_seen))
