"""Rules that bound one bot's lasting events, in size and in rate."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from pydantic_core import to_json

from ...events import fleet
from ...events.fleet import BotObserved, Sighting
from ...projections.fleet.state import BotState, awaits_finish

LASTING_METADATA_BYTES = 2048
URGENT_INTERVAL = timedelta(seconds=5)
WHOLE_INTERVAL = timedelta(hours=1)
"""How often a heartbeat that garbage pushes out is kept with all of its metadata."""

_URGENT = (fleet.BotRecovered, fleet.BotUnstable, fleet.BotStable)


def abridged(last: Sighting) -> Sighting:
    """The heartbeat as a lasting event carries it. Every other field has a small limit."""
    metadata = last.heartbeat.metadata
    if not metadata or len(to_json(metadata)) <= LASTING_METADATA_BYTES:
        return last
    heartbeat = last.heartbeat.model_copy(update={"metadata": None})
    return Sighting(at=last.at, heartbeat=heartbeat, abridged=True)


def is_noisy(bot: BotState, now: datetime) -> bool:
    """Whether it has used up its allowance, so that what it changes may have to wait."""
    return now < bot.noisy_until and bot.observed_at < bot.noisy_until


def allows(bot: BotState, last: Sighting, events: Sequence[BotObserved], now: datetime) -> bool:
    """A noisy bot's change of health waits a few seconds, and any other for its allowance."""
    if not is_noisy(bot, now):
        return True
    if bot.started_at and not awaits_finish(bot, last):
        return True  # or the next start would make it look like one run that never finishes
    urgent = last.heartbeat.condition != bot.condition or any(
        isinstance(event, _URGENT) for event in events
    )
    return urgent and now >= bot.observed_at + URGENT_INTERVAL
