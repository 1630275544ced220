"""What rules and key checks need to know about one bot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal

from ...core.log.events import Recorded
from ...events import fleet


@dataclass(frozen=True, slots=True)
class Key:
    id: str
    digest: str
    created_at: datetime


@dataclass(frozen=True, slots=True)
class Fault:
    """Why a bot is failing."""

    kind: Literal["bot_failing", fleet.Instability]
    reason: str
    since: datetime


NO_RUNS = fleet.Runs()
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
    started: bool = False
    """Whether that heartbeat was a ping that announced a run."""
    runs: fleet.Runs = NO_RUNS
    running_since: datetime | None = None
    """When it last began to run: as a new process, or after a stop, a crash or a silence."""
    stopped_at: datetime | None = None
    last_failure: Fault | None = None
    failure: Fault | None = None
    """The same, while its status is still a failing one."""
    instability: Fault | None = None
    schedule: fleet.Schedule | None = None
    scheduled_at: datetime | None = None
    """When the schedule was set, or resumed. Nothing was due before."""
    suspended_at: datetime | None = None
    excused: bool = False
    """Whether it ceased to be stale because its deadline changed, and has not been heard since."""

    @property
    def duplicated(self) -> bool:
        return self.instability is not None and self.instability.kind == "duplicate_bot"

    def is_muted(self, now: datetime) -> bool:
        return self.muted and (self.muted_until is None or now < self.muted_until)

    def is_news(self, at: datetime) -> bool:
        """Whether a heartbeat received then is newer than all that is recorded."""
        return self.heard_until is None or at > self.heard_until


def evolve(bot: BotState, recorded: Recorded[fleet.BotEvent]) -> BotState:
    match event := recorded.event:
        case fleet.BotObserved():
            return _observed(bot, event, recorded.seq)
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
                stale=False,
                excused=True,
            )
        case fleet.BotScheduleSuspended():
            return replace(bot, suspended_at=recorded.time)
        case fleet.BotScheduleResumed():
            return replace(
                bot, scheduled_at=recorded.time, suspended_at=None, stale=False, excused=True
            )
        case fleet.BotRegistered() | fleet.BotRenamed():
            return replace(
                bot, known=True, registered=True, name=event.name, strategy_name=event.strategy_name
            )
        case fleet.BotKeyIssued():
            key = Key(event.key_id, event.digest, recorded.time)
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


def _observed(bot: BotState, event: fleet.BotObserved, seq: int) -> BotState:
    heartbeat, at = event.last.heartbeat, event.last.at
    failure, instability = (
        bot.failure if heartbeat.condition == "failing" else None,
        bot.instability,
    )
    match event:
        case fleet.BotFailed():
            failure = Fault("bot_failing", reported(vars(heartbeat)), at)
        case fleet.BotUnstable():
            instability = Fault(event.kind, event.reason, at)
        case fleet.BotStable():
            instability = None
    begins = isinstance(event, _BEGINNINGS) or (bot.crashed and not heartbeat.crashed)
    return replace(
        bot,
        known=True,
        seen=True,
        excused=False,
        stale=isinstance(event, fleet.BotWentStale),
        stopped=heartbeat.stopped,
        version=heartbeat.version,
        heard_until=at,
        observed_seq=seq,
        condition=heartbeat.condition,
        run_id=heartbeat.run_id,
        crashed=heartbeat.crashed,
        started=heartbeat.ping == "start",
        runs=event.runs or bot.runs,
        running_since=at if begins else bot.running_since,
        stopped_at=at if heartbeat.stopped and not bot.stopped else bot.stopped_at,
        last_failure=failure or bot.last_failure,
        failure=failure,
        instability=instability,
        suspended_at=None if isinstance(event, fleet.BotStarted) else bot.suspended_at,
    )


def reported(heartbeat: Mapping[str, Any]) -> str:
    """What the fields of a heartbeat say, to follow the bot's name."""
    ping, message = heartbeat["ping"], (heartbeat["message"] or "").strip()
    what = f"reported {heartbeat['status'].strip().upper()}"
    if ping and ping.isdigit():
        what = f"exited with status {ping}"
    return f"{what}: {message}" if message else what
