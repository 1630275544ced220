"""What rules and key checks need to know about one bot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Literal

from ...core.log.events import Recorded
from ...events import fleet
from .schedules import LONG_AGO, NEVER


@dataclass(frozen=True, slots=True)
class Key:
    id: str
    digest: str
    created_at: datetime
    scopes: tuple[fleet.KeyScope, ...] = fleet.DEFAULT_SCOPES


@dataclass(frozen=True, slots=True)
class Fault:
    """Why a bot is failing."""

    kind: Literal["bot_failing", fleet.Instability]
    reason: str
    since: datetime


NO_RUNS = fleet.Runs()
SAME_RUN = timedelta(minutes=10)
"""A process that runs again this soon after saying STOPPED never did stop."""
EVENT_BURST = 50
EVENT_INTERVAL = timedelta(seconds=30)
"""A bot's allowance: so many events at once, and then one for each such interval."""
_BEGINNINGS = (fleet.BotFirstSeen, fleet.BotStarted, fleet.BotRecovered, fleet.BotRestarted)


@dataclass(frozen=True, slots=True)
class BotState:
    life: int = 0
    """How many times it has been deleted."""
    known: bool = False
    registered: bool = False
    name: str | None = None
    strategy_name: str | None = None
    keys: tuple[Key, ...] = ()
    seen: bool = False
    stale: bool = False
    stopped: bool = False
    version: str | None = None
    heard_until: datetime | None = None
    muted: bool = False
    muted_until: datetime | None = None
    observed_seq: int = 0
    """The sequence of the latest event that carries a heartbeat."""
    condition: fleet.Condition = "running"
    run_id: str | None = None
    crashed: bool = False
    started_at: datetime | None = None
    """The first `start` ping since a run last finished, if it has a schedule or had failed."""
    runs: fleet.Runs = NO_RUNS
    running_since: datetime | None = None
    """When it last began to run: as a new process, or after a stop, a crash or a silence."""
    stopped_at: datetime | None = None
    failures: tuple[Fault, ...] = ()
    """The last three."""
    failure: Fault | None = None
    """The last, until a heartbeat says something better. A `start` ping does not."""
    instability: Fault | None = None
    schedule: fleet.Schedule | None = None
    scheduled_at: datetime | None = None
    """When the schedule was set, or resumed. Nothing was due before."""
    suspended_at: datetime | None = None
    excused: bool = False
    """Whether it ceased to be stale because its deadline changed, and has not been heard since."""
    first_seen_at: datetime | None = None
    abridged: bool = False
    """Whether the latest event that carries a heartbeat lacks its metadata."""
    observed_at: datetime = LONG_AGO
    """When that event was stored."""
    garbled_at: datetime | None = None
    """When an event last kept a heartbeat whole because of garbage."""
    noisy_until: datetime = LONG_AGO
    """When its allowance has room for another event."""

    @property
    def has_stopped(self) -> bool:
        """It said so, and left no other process running."""
        return self.stopped and not self.runs.outlived

    @property
    def duplicated(self) -> bool:
        return self.instability is not None and self.instability.kind == "duplicate_bot"

    @property
    def command_keys(self) -> tuple[Key, ...]:
        """While it has one, the ingest token does not get its commands."""
        return tuple(key for key in self.keys if "commands" in key.scopes)

    def is_muted(self, now: datetime) -> bool:
        return self.muted and (self.muted_until is None or now < self.muted_until)

    def is_news(self, at: datetime) -> bool:
        """Whether a heartbeat received then is newer than all that is recorded."""
        return self.heard_until is None or at > self.heard_until

    def is_seen_once(self, heard_at: datetime | None) -> bool:
        """Whether one heartbeat, at `heard_at`, is all there is to it: no admin has set it up."""
        set_up = self.registered or self.keys or self.schedule
        return not set_up and heard_at is not None and heard_at == (self.first_seen_at or heard_at)

    def seniority(self, heard_at: datetime | None = None) -> tuple[bool, datetime]:
        """Sorts long-known bots first, and those seen once last."""
        if not self.known:
            return True, NEVER
        return self.is_seen_once(heard_at or self.heard_until), self.first_seen_at or LONG_AGO


def evolve(bot: BotState, recorded: Recorded[fleet.BotEvent]) -> BotState:
    match event := recorded.event:
        case fleet.BotObserved():
            return _observed(bot, event, recorded.seq, recorded.time)
        case fleet.BotNeverReported():
            return replace(bot, stale=True)
        case fleet.BotScheduled(schedule=schedule):
            since = recorded.time if schedule else None
            return replace(
                bot,
                known=True,
                schedule=schedule,
                scheduled_at=since,
                suspended_at=None,
                started_at=None,
                stale=False,
                excused=True,
            )
        case fleet.BotScheduleSuspended():
            return replace(bot, suspended_at=recorded.time)
        case fleet.BotScheduleResumed():
            return replace(
                bot,
                scheduled_at=recorded.time,
                suspended_at=None,
                started_at=None,
                stale=False,
                excused=True,
            )
        case fleet.BotRegistered() | fleet.BotRenamed():
            return replace(
                bot, known=True, registered=True, name=event.name, strategy_name=event.strategy_name
            )
        case fleet.BotKeyIssued():
            key = Key(event.key_id, event.digest, recorded.time)
            if isinstance(event, fleet.BotScopedKeyIssued):
                key = replace(key, scopes=event.scopes)
            return replace(bot, known=True, keys=(*bot.keys, key))
        case fleet.BotKeyRevoked():
            return replace(bot, keys=tuple(key for key in bot.keys if key.id != event.key_id))
        case fleet.BotMuted():
            return replace(bot, muted=True, muted_until=event.until)
        case fleet.BotUnmuted():
            return replace(bot, muted=False, muted_until=None)
        case fleet.BotDeleted():
            return BotState(life=bot.life + 1, heard_until=event.heartbeats_until)
    return bot


def _observed(bot: BotState, event: fleet.BotObserved, seq: int, time: datetime) -> BotState:
    heartbeat, at, runs = event.last.heartbeat, event.last.at, event.runs or bot.runs
    failure = bot.failure if heartbeat.condition == "failing" or heartbeat.ping == "start" else None
    failures, instability = bot.failures, bot.instability
    match event:
        case fleet.BotFailed():
            failure = Fault("bot_failing", reported(vars(heartbeat)), at)
            failures = (*failures[-2:], failure)
        case fleet.BotUnstable():
            instability = Fault(event.kind, event.reason, at)
        case fleet.BotStable():
            instability = None
    kept_whole = isinstance(event, fleet.BotGarbled) and not event.last.abridged
    begins = isinstance(event, _BEGINNINGS) and not _goes_on(bot, event.last)
    begins |= bot.crashed and not heartbeat.crashed
    stops = heartbeat.stopped and not runs.outlived and not bot.has_stopped
    noisy_until = max(bot.noisy_until, time - EVENT_BURST * EVENT_INTERVAL) + EVENT_INTERVAL
    return replace(
        bot,
        known=True,
        seen=True,
        first_seen_at=bot.first_seen_at or at,
        abridged=bool(event.last.abridged),
        observed_at=time,
        garbled_at=at if kept_whole else bot.garbled_at,
        noisy_until=min(noisy_until, time + EVENT_INTERVAL),
        excused=False,
        stale=isinstance(event, fleet.BotWentStale),
        stopped=heartbeat.stopped,
        version=heartbeat.version,
        heard_until=at,
        observed_seq=seq,
        condition=heartbeat.condition,
        run_id=heartbeat.run_id,
        crashed=heartbeat.crashed,
        started_at=(bot.started_at or at) if awaits_finish(bot, event.last) else None,
        runs=runs,
        running_since=at if begins else bot.running_since,
        stopped_at=at if stops else bot.stopped_at,
        failures=failures,
        failure=failure,
        instability=instability,
        suspended_at=None if isinstance(event, fleet.BotStarted) else bot.suspended_at,
    )


def _goes_on(bot: BotState, last: fleet.Sighting) -> bool:
    """Whether the heartbeat is from a process that was running before."""
    if (run_id := last.heartbeat.run_id) is None:
        return False
    if bot.stopped and run_id == bot.run_id:
        return bot.heard_until is not None and last.at - bot.heard_until <= SAME_RUN
    return any(run.run_id == run_id for run in bot.runs.unfinished)


def awaits_finish(bot: BotState, last: fleet.Sighting) -> bool:
    """Whether it begins a run whose end is worth an event."""
    worth = last.at > bot.scheduled_at if bot.scheduled_at else bot.failure is not None
    return last.heartbeat.ping == "start" and worth


def reported(heartbeat: Mapping[str, Any]) -> str:
    """What the fields of a heartbeat say, to follow the bot's name."""
    ping, message = heartbeat["ping"], (heartbeat["message"] or "").strip()
    what = f"reported {heartbeat['status'].strip().upper()}"
    if ping and ping.isdigit():
        what = f"exited with status {ping}"
    return f"{what}: {message}" if message else what
