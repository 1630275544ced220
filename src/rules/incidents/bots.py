"""Rules for which one incident a bot in trouble has, and when that is over."""

from collections.abc import Set
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...events.incidents import Kind
from ...projections.fleet.health import silence
from ...projections.fleet.state import BotState, Fault
from ...projections.instances.state import Instance
from .incidents import Finding, Findings, Firing, Resolved, in_brief

KINDS: tuple[Kind, ...] = (
    "crash_loop",
    "instance_error",
    "duplicate_bot",
    "bot_failing",
    "stale_bot",
)
"""Each explains those after it."""

_FLAPPING = timedelta(minutes=10)
OVERLAP = timedelta(seconds=5)
"""How long two processes may go on taking turns, in case one is only just leaving."""


@dataclass(frozen=True)
class Suspect:
    id: str
    bot: BotState
    instance: Instance | None
    open_kinds: Set[Kind]
    runs_steadily: bool


def examine(suspect: Suspect, stale_after: timedelta, now: datetime) -> Findings:
    found: dict[Kind, Finding] = {
        "crash_loop": _fault(suspect, "crash_loop", "has left its crash loop", now),
        "instance_error": _instance(suspect),
        "duplicate_bot": _fault(suspect, "duplicate_bot", "has one process again", now),
        "bot_failing": _fault(suspect, "bot_failing", "is no longer failing", now),
        "stale_bot": _silence(suspect, stale_after, now),
    }
    if "instance_error" in suspect.open_kinds and isinstance(found["crash_loop"], Firing):
        # The orchestrator saw the same loop first.
        found["instance_error"] = found.pop("crash_loop")
    standing = (
        kind
        for kind, finding in found.items()
        if isinstance(finding, Firing) or (finding is None and kind in suspect.open_kinds)
    )
    if main := next(standing, None):
        replaced = Resolved(f"{suspect.id} now has an incident of the kind {main} instead")
        found |= dict.fromkeys(KINDS[KINDS.index(main) + 1 :], replaced)
    return {(kind, suspect.id): finding for kind, finding in found.items()}


def calls_for_change(findings: Findings, open_kinds: Set[Kind]) -> bool:
    return any(
        isinstance(finding, Resolved if kind in open_kinds else Firing)
        for (kind, _), finding in findings.items()
    )


def capacity(bots: int, most: int) -> Findings:
    if bots < most:
        return {("platform", "max bots"): Resolved("The fleet has room for new bots again")}
    summary = (
        f"The fleet has reached BOTPLANE_MAX_BOTS ({most}), so the heartbeats of new bots are "
        "refused. Delete bots, or raise the limit"
    )
    return {("platform", "max bots"): Firing("", summary)}


def _put_to_rest(suspect: Suspect) -> Resolved | None:
    if not suspect.bot.known:
        return Resolved(f"{suspect.id} was deleted")
    if suspect.instance and suspect.instance.is_stopped:
        return Resolved(f"{suspect.id} was stopped")
    return None


def _fault(suspect: Suspect, kind: Kind, when_over: str, now: datetime) -> Finding:
    bot, instance = suspect.bot, suspect.instance
    fault: Fault | None = bot.failure if kind == "bot_failing" else bot.instability
    if over := _put_to_rest(suspect):
        return over
    if fault is None and kind == "bot_failing" and _may_fail_again(bot, now):
        return None
    if fault is None or fault.kind != kind:
        return Resolved(f"{suspect.id} {'was stopped' if bot.stopped else when_over}")
    if instance and bot.heard_until and bot.heard_until < instance.updated_at:
        return None  # it has been started since, and has yet to say how it is
    if kind == "duplicate_bot" and now < fault.since + OVERLAP:
        return None
    return Firing(suspect.id, f"{suspect.id} {in_brief(fault.reason)}")


def _may_fail_again(bot: BotState, now: datetime) -> bool:
    """One that keeps failing must stay well for twice the time between its failures."""
    if len(bot.failures) < 3 or bot.stopped or bot.stale:
        return False
    first, before, last = (failure.since for failure in bot.failures)
    return last - first <= _FLAPPING and now < last + 2 * (last - before)


def _silence(suspect: Suspect, stale_after: timedelta, now: datetime) -> Finding:
    bot, instance = suspect.bot, suspect.instance
    if over := _put_to_rest(suspect):
        return over
    if bot.has_stopped and (bot.suspended_at or not (bot.stale and (bot.schedule or instance))):
        return Resolved(f"{suspect.id} was stopped")
    if not bot.stale:
        return Resolved(
            f"{suspect.id} {'has a new deadline' if bot.excused else 'is heard from again'}"
        )
    if instance and now < instance.updated_at + stale_after:
        return None  # it has only just been started
    heard_at = bot.heard_until if bot.seen else None
    reason = silence(
        heard_at, scheduled=bot.schedule is not None, started_at=bot.scheduled_at and bot.started_at
    )
    return Firing(suspect.id, f"{suspect.id} {reason}")


def _instance(suspect: Suspect) -> Finding:
    name, instance = suspect.id, suspect.instance
    if instance is None:
        return Resolved(f"The instance {name} was deleted")
    if instance.status == "error":
        failure = suspect.bot.failure
        said = f". It {in_brief(failure.reason)}" if failure else ""
        return Firing(name, f"The instance {name} is in error: {instance.cause}{said}")
    if instance.status == "stopped":
        return Resolved(f"The instance {name} was stopped")
    if "instance_error" not in suspect.open_kinds or (
        instance.status == "running" and suspect.runs_steadily
    ):
        return Resolved(f"The instance {name} runs again")
    return None
