"""Rules for what a heartbeat, or its absence, changes for good."""

from dataclasses import replace
from datetime import datetime, timedelta

from ...core.log.events import Event
from ...events import fleet
from ...events.fleet import BotObserved, Runs, Sighting
from ...projections.fleet import health, schedules
from ...projections.fleet.health import Heard
from ...projections.fleet.schedules import LONG_AGO
from ...projections.fleet.state import BotState, awaits_finish
from ...projections.instances.state import Instance
from . import allowance
from . import runs as run_rules

_LONGEST_BENEFIT = timedelta(hours=1)
"""How long a run that may have been missed goes untold, while the next is waited for."""
_LONGEST_LAST_CHANCE = timedelta(seconds=5)


def observe(
    bot: BotState,
    last: Sighting,
    *,
    restart_requested_at: datetime = LONG_AGO,
    upgraded_at: datetime = LONG_AGO,
    stop_missed_at: datetime = LONG_AGO,
    now: datetime | None = None,
) -> list[BotObserved]:
    """For most heartbeats, nothing. One from before an upgrade shows no failure.

    What a noisy bot changes may have to wait: ask again about its last heartbeat, with `now`.
    If a STOPPED was passed over meanwhile, `stop_missed_at` spares that run being called killed.
    """
    if not bot.is_news(last.at):
        return []
    events = _changes(bot, last, restart_requested_at, upgraded_at, stop_missed_at)
    if not (events and allowance.allows(bot, last, events, now or last.at)):
        return []
    if (kept := allowance.abridged(last)) is last:
        return events
    return [event.model_copy(update={"last": kept}) for event in events]


def _changes(
    bot: BotState,
    last: Sighting,
    restart_requested_at: datetime,
    upgraded_at: datetime,
    stop_missed_at: datetime,
) -> list[BotObserved]:
    events = _transitions(bot, last)
    if last.at <= upgraded_at:
        return events
    if bot.heard_until and bot.heard_until < restart_requested_at:
        bot = replace(bot, failure=None)  # so that failing again is a new failure
    runs = run_rules.after(bot, last, max(restart_requested_at, stop_missed_at))
    if not bot.duplicated:
        events += _changes_of_run(bot, last, runs, events)
    events += run_rules.stability(bot, last, runs, restart_requested_at, quiet=not events)
    if bot.duplicated and events and isinstance(events[-1], fleet.BotStable):
        runs = replace(runs, unfinished=runs.unfinished[-1:], returns=())
    if events and (runs != bot.runs or bot.duplicated):  # whose turns were not recorded
        events[-1] = events[-1].model_copy(update={"runs": runs})
    return events


def _transitions(bot: BotState, last: Sighting) -> list[BotObserved]:
    heartbeat, bot_id = last.heartbeat, last.heartbeat.bot_id
    if not bot.seen:
        return [fleet.BotFirstSeen(bot_id=bot_id, last=last)]
    events: list[BotObserved] = []
    if bot.stale and not (bot.started_at and heartbeat.ping == "start"):
        events.append(fleet.BotRecovered(bot_id=bot_id, last=last))
    if heartbeat.version != bot.version and not bot.duplicated:  # or each would be a change
        events.append(fleet.BotVersionChanged(bot_id=bot_id, last=last, previous=bot.version))
    if heartbeat.stopped != bot.stopped:
        change = fleet.BotStopped if heartbeat.stopped else fleet.BotStarted
        events.append(change(bot_id=bot_id, last=last))
    return events


def _changes_of_run(
    bot: BotState, last: Sighting, runs: Runs, so_far: list[BotObserved]
) -> list[BotObserved]:
    heartbeat, bot_id = last.heartbeat, last.heartbeat.bot_id
    starts_or_stops = not bot.seen or heartbeat.stopped != bot.stopped
    events: list[BotObserved] = []
    if run_rules.takes_over(bot.runs, last) and not starts_or_stops:
        events.append(fleet.BotRestarted(bot_id=bot_id, last=last))
    if heartbeat.condition == "failing":
        if not bot.failure or bot.condition != "failing" or runs.crashes != bot.runs.crashes:
            events.append(fleet.BotFailed(bot_id=bot_id, last=last))
    elif heartbeat.condition != bot.condition and not starts_or_stops:
        events.append(fleet.BotStatusChanged(bot_id=bot_id, last=last))
    begins_or_ends = awaits_finish(bot, last) != (bot.started_at is not None)
    if (runs != bot.runs or begins_or_ends) and not (events or so_far):
        events.append(fleet.BotStatusChanged(bot_id=bot_id, last=last))
    return events


def stale_at(
    bot: BotState,
    heard: Heard | None,
    instance: Instance | None,
    stale_after: timedelta,
    listening_since: datetime,
) -> datetime | None:
    """Its deadline, put off so that it has a fair chance while we listen and its instance runs."""
    if bot.stale or (instance and not instance.running):
        return None
    if (deadline := health.deadline(bot, heard, instance, stale_after)) is None:
        return None
    since = max(listening_since, instance.requested_at) if instance else listening_since
    if (schedule := bot.schedule) is None:
        return max(deadline, since + stale_after)
    grace = timedelta(seconds=schedule.grace_seconds)
    if health.unfinished_since(bot, heard):
        return max(deadline, since + grace)
    if deadline - grace >= since:
        interval = timedelta(seconds=schedule.every_seconds or 0)
        return max(deadline, since + min(interval, stale_after) + grace)
    # It fell due before we began to listen, so its report may have been lost.
    next_chance = schedules.next_due(schedule, since)
    return (next_chance if next_chance - since <= _LONGEST_BENEFIT else since) + grace


def last_chance(bot: BotState, stale_after: timedelta) -> timedelta:
    """How long a late bot is listened to at least, in case the log is what is late."""
    if schedule := bot.schedule:
        stale_after = timedelta(seconds=(schedule.every_seconds or 0) + schedule.grace_seconds)
    return min(stale_after / 2, _LONGEST_LAST_CHANCE)


def mark_stale(bot: BotState, last: Sighting, *, expected: bool = False) -> list[Event]:
    """A stopped bot may be silent, unless it is `expected` back."""
    superseded = bot.heard_until is not None and bot.heard_until > last.at
    if not bot.seen or bot.stale or superseded or (bot.stopped and not expected):
        return []
    return [fleet.BotWentStale(bot_id=last.heartbeat.bot_id, last=allowance.abridged(last))]


def mark_never_reported(bot: BotState, bot_id: str) -> list[Event]:
    due = bot.schedule and not (bot.seen or bot.stale)
    return [fleet.BotNeverReported(bot_id=bot_id)] if due else []


def preserve(bot: BotState, last: Sighting) -> list[Event]:
    """Keep a heartbeat that garbage is pushing out, so that a rebuild gives the same answers."""
    if allowance.is_noisy(bot, last.at):
        return []
    kept = allowance.abridged(last)
    whole = bot.garbled_at is None or last.at >= bot.garbled_at + allowance.WHOLE_INTERVAL
    garbled = fleet.BotGarbled(bot_id=last.heartbeat.bot_id, last=last if whole else kept)
    if not bot.is_news(last.at):
        return (
            [garbled]
            if whole and bot.abridged and bot.heard_until == last.at and not bot.stale
            else []
        )
    events: list[Event] = [*_transitions(bot, kept)]
    return [*events, garbled] if not events or (whole and kept.abridged) else events


def keep_sample(bot: BotState, last: Sighting) -> list[Event]:
    """The same for one that has been observed, and is about to be removed to make room."""
    if bot.stale or not (bot.seen and bot.is_news(last.at)) or allowance.is_noisy(bot, last.at):
        return []
    return [fleet.BotSampleKept(bot_id=last.heartbeat.bot_id, last=allowance.abridged(last))]
