"""Whether a bot has obeyed its part of a fleet command, and if not, why."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from ...events.commands import FleetCommandIssued
from ...projections.commands.fleet_state import Part
from ...projections.commands.names import Reporter
from ...projections.fleet.health import Heard, silence
from ...projections.fleet.state import BotState
from ...projections.instances.state import Instance

Outcome = Literal["awaited", "failed", "unconfirmed"]

QUIET = timedelta(seconds=30)
"""How long a bot that has completed STOP, and does not report STOPPED, is listened for."""


@dataclass(frozen=True)
class Terms:
    now: datetime
    stop_grace: timedelta
    stale_after: timedelta


def shortfall(
    issued: FleetCommandIssued,
    part: Part,
    bot: Reporter | None,
    instance: Instance | None,
    terms: Terms,
) -> tuple[Outcome, str] | None:
    """None if the bot has obeyed."""
    status, kind = part.status(expired=issued.expires_at <= terms.now), issued.command_type
    heard = bot.heard if bot else None
    if status == "COMPLETED":
        return _still_running(part, bot, instance, terms) if kind == "STOP" else None
    if status == "REVOKED":
        return "failed", "It was deleted before it fetched the command"
    if status == "EXPIRED":
        return "failed", f"The command expired before it was fetched{_absence(heard, terms)}"
    if status == "PENDING":
        return "awaited", f"It has not fetched the command{_absence(heard, terms)}"
    if status == "ACCEPTED":
        return "awaited", "It accepted the command, and has not said how that ended"
    answer = f"It answered {status}: {part.reason}" if part.reason else f"It answered {status}"
    enforced = instance is not None and kind in ("STOP", "RESTART")
    return "awaited" if enforced else "failed", answer


def _absence(heard: Heard | None, terms: Terms) -> str:
    if heard is None:
        return ". It has sent no heartbeat yet"
    if heard.condition == "stopped":
        return ". It is stopped"
    if heard.at + terms.stale_after < terms.now:
        return f". It {silence(heard.at, scheduled=False)}"
    return ""


def _still_running(
    part: Part, bot: Reporter | None, instance: Instance | None, terms: Terms
) -> tuple[Outcome, str] | None:
    assert part.answered_at
    if instance:
        waiting = f"It completed STOP, but its instance is {instance.status}"
        return None if instance.status == "stopped" else ("awaited", waiting)
    heard, due = bot.heard if bot else None, part.answered_at + terms.stop_grace
    if bot and heard and heard.condition == "stopped":
        if not _has_another_process(bot.state):
            return None
        reason = "One of its processes has stopped, but another has not said so"
    elif heard and heard.at > due:
        return "failed", "It completed STOP, but is still running"
    else:
        reason = "It completed STOP, but has not reported STOPPED"
    last_sign = max(part.answered_at, heard.at) if heard else part.answered_at
    is_quiet = terms.now > max(due, last_sign + min(QUIET, terms.stale_after))
    return "unconfirmed" if is_quiet else "awaited", reason


def _has_another_process(bot: BotState) -> bool:
    """Until the watchdog has recorded the stop, any second process counts."""
    return bot.runs.outlived if bot.stopped else len(bot.runs.unfinished) > 1
