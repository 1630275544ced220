"""Rules for a bot's processes: telling a restart from a crash loop, and from two on one id."""

from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from ...events import fleet
from ...events.fleet import BotObserved, Crash, Heartbeat, Run, Runs, Sighting
from ...projections.fleet.state import BotState, Fault, reported

WINDOW = timedelta(minutes=10)
CRASHES = 3
RETURNS = 4
"""As in A B A B A B. In a rolling restart the old process has gone by then."""

_REMEMBERED = 8
_SHORTEST_WAIT = timedelta(seconds=10)
_SHORTEST_STEADY_RUN = timedelta(minutes=1)


def after(bot: BotState, last: Sighting, restart_requested_at: datetime) -> Runs:
    """The bot's runs once this heartbeat is counted. Counting it again changes nothing."""
    runs, heartbeat, at = bot.runs, last.heartbeat, last.at
    if not (heartbeat.crashed or _is_named(heartbeat)):
        return replace(runs, outlived=False) if runs.outlived else runs
    own = next((run for run in runs.unfinished if _is_of(run, heartbeat)), None)
    others = [run for run in runs.unfinished if run is not own]
    crashes, returns = _with_own_fate(bot, last), runs.returns
    if not own and others and _was_killed(others[-1], heartbeat, restart_requested_at):
        if all(crash.run_id != others[-1].run_id for crash in crashes):
            crashes.insert(len(runs.crashes), Crash(at=at, run_id=others[-1].run_id))
        others[-1] = replace(others[-1], presumed_dead=True)
    if heartbeat.stopped or heartbeat.crashed:
        unfinished, returns = others, ()
    elif own and own is runs.unfinished[-1] and not own.presumed_dead:
        unfinished = [*others, own]
    else:
        interval = (at - own.at).total_seconds() if own else 0
        own_turn = Run(
            run_id=heartbeat.run_id, instance_id=heartbeat.instance_id, at=at, interval=interval
        )
        # The one that we take over from may have run for days, and be about to be heard again.
        recent = [run for run in others if run is others[-1] or at - run.at <= WINDOW]
        unfinished = [*recent, own_turn][-_REMEMBERED:]
        if own:
            returns = (*(time for time in returns if at - time <= WINDOW), at)[-RETURNS:]
    # The same STOPPED again no longer finds its run, and changes nothing.
    another_runs = any(_may_outlive(run, own, at) for run in others) if own else runs.outlived
    outlived = heartbeat.stopped and another_runs
    if tuple(crashes) != runs.crashes and not bot.instability:
        crashes = [crash for crash in crashes if at - crash.at <= WINDOW]
    return Runs(
        outlived=outlived,
        unfinished=tuple(unfinished),
        returns=returns,
        crashes=tuple(crashes[-_REMEMBERED:]),
    )


def takes_over(runs: Runs, last: Sighting) -> bool:
    """Whether this process is another than the one that was last heard from."""
    heartbeat = last.heartbeat
    if not _is_named(heartbeat) or heartbeat.stopped or heartbeat.crashed:
        return False
    return not (runs.unfinished and _is_of(runs.unfinished[-1], heartbeat))


def resumed(runs: Runs, at: datetime) -> Runs:
    """For a watchdog that has only now begun to follow two processes' turns."""
    latest = [replace(run, at=at) for run in runs.unfinished[-1:]]
    return replace(runs, unfinished=(*runs.unfinished[:-1], *latest))


def stability(
    bot: BotState, last: Sighting, runs: Runs, restart_requested_at: datetime, *, quiet: bool
) -> list[BotObserved]:
    """Whether a crash loop or a duplicate has begun or ended. `quiet`: nothing else has changed."""
    about: dict[str, Any] = {"bot_id": last.heartbeat.bot_id, "last": last}
    if bot.instability and bot.duplicated:
        return [fleet.BotStable(**about)] if _is_alone(runs, last, bot.instability) else []
    if len(runs.returns) >= RETURNS and runs.returns != bot.runs.returns:
        names = " and ".join(_name(run) for run in runs.unfinished[-2:])
        reason = f"has two processes on one id, which take turns: {names}"
        return [fleet.BotUnstable(**about, kind="duplicate_bot", reason=reason)]
    if bot.instability:
        afresh = bot.instability.since < restart_requested_at < last.at
        afresh &= last.heartbeat.condition != "failing"
        return [fleet.BotStable(**about)] if afresh or _loop_is_over(bot, last, runs, quiet) else []
    if len(runs.crashes) >= CRASHES and runs.crashes[-1] not in bot.runs.crashes:
        reason = f"is in a crash loop: {CRASHES} runs in ten minutes ended without a clean stop"
        if last.heartbeat.condition == "failing":
            reason += f". The last {reported(vars(last.heartbeat))}"
        elif bot.failures and last.at - bot.failures[-1].since <= WINDOW:
            reason += f". One {bot.failures[-1].reason}"
        return [fleet.BotUnstable(**about, kind="crash_loop", reason=reason)]
    return []


def _is_named(heartbeat: Heartbeat) -> bool:
    return bool(heartbeat.run_id or heartbeat.instance_id)


def _is_of(run: Run, heartbeat: Heartbeat) -> bool:
    return (run.run_id, run.instance_id) == (heartbeat.run_id, heartbeat.instance_id)


def _name(run: Run) -> str:
    parts = (run.run_id and f"run {run.run_id}", run.instance_id and f"instance {run.instance_id}")
    return " on ".join(filter(None, parts))


def _with_own_fate(bot: BotState, last: Sighting) -> list[Crash]:
    """After ERROR a run is presumed to have crashed, until it says something better."""
    heartbeat, crashes = last.heartbeat, list(bot.runs.crashes)
    others = [crash for crash in crashes if not crash.run_id or crash.run_id != heartbeat.run_id]
    if bot.duplicated or (heartbeat.crashed and bot.crashed and bot.run_id == heartbeat.run_id):
        return crashes
    if heartbeat.crashed:
        return [*others, Crash(at=last.at)]
    if heartbeat.condition != "failing" or not heartbeat.run_id:
        return others
    already = others != crashes or (bot.failure and bot.run_id == heartbeat.run_id)
    return crashes if already else [*crashes, Crash(at=last.at, run_id=heartbeat.run_id)]


def _was_killed(previous: Run, successor: Heartbeat, restart_requested_at: datetime) -> bool:
    """A change of `instance_id` alone shows nothing: many bots never say that they have stopped."""
    replaced = previous.run_id and successor.run_id and previous.run_id != successor.run_id
    return bool(replaced) and not previous.presumed_dead and previous.at > restart_requested_at


def _may_outlive(other: Run, stopping: Run, at: datetime) -> bool:
    """If it was heard from last, or they took turns and it has not yet missed three."""
    if other.at > stopping.at:
        return True
    if other.presumed_dead or (stopping.at - other.at).total_seconds() >= stopping.interval:
        return False
    turn = timedelta(seconds=min(stopping.interval, other.interval or stopping.interval))
    return at - stopping.at <= min(max(3 * turn, _SHORTEST_WAIT), WINDOW)


def _is_alone(runs: Runs, last: Sighting, duplicate: Fault) -> bool:
    """Whether every other process has ended, or has missed three of its turns."""
    if not runs.unfinished:
        return True
    *others, latest = runs.unfinished
    # The longer they have taken turns, the less a short stall of one should count.
    least = min(
        max((latest.at - duplicate.since).total_seconds(), 2), _SHORTEST_WAIT.total_seconds()
    )
    alone_for = (last.at - latest.at).total_seconds()
    longest = WINDOW.total_seconds()
    return all(
        alone_for > min(max(3 * run.interval, least), longest) for run in others if run.interval
    )


def _loop_is_over(bot: BotState, last: Sighting, runs: Runs, quiet: bool) -> bool:
    """After a clean end, or a run twice as long as the time from one crash to the next."""
    if last.heartbeat.stopped or last.heartbeat.ping == "0" or len(runs.crashes) < CRASHES:
        return True
    if last.heartbeat.condition == "failing" or not quiet or bot.running_since is None:
        return False
    longest = max(b.at - a.at for a, b in pairwise(runs.crashes[-CRASHES:]))
    return last.at - bot.running_since >= min(max(2 * longest, _SHORTEST_STEADY_RUN), WINDOW)
