"""Whether a bot has obeyed its part of a fleet command, and if not, why."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from ...events.commands import FleetCommandIssued
from ...projections.commands.fleet_state import Part
from ...projections.fleet.health import Heard, silence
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
    heard: Heard | None,
    instance: Instance | None,
    terms: Terms,
) -> tuple[Outcome, str] | None:
    """None if the bot has obeyed."""
    status, kind = part.status(expired=issued.expires_at <= terms.now), issued.command_type
    if status == "COMPLETED":
        return _still_running(part, heard, instance, terms) if kind == "STOP" else None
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
    part: Part, heard: Heard | None, instance: Instance | None, terms: Terms
) -> tuple[Outcome, str] | None:
    assert part.answered_at
    if instance:
        waiting = f"It completed STOP, but its instance is {instance.status}"
        return None if instance.status == "stopped" else ("awaited", waiting)
    if heard and heard.condition == "stopped":
        return None
    due = part.answered_at + terms.stop_grace
    if heard and heard.at > due:
        return "failed", "It completed STOP, but is still running"
    last_sign = max(part.answered_at, heard.at) if heard else part.answered_at
    if terms.now > max(due, last_sign + min(QUIET, terms.stale_after)):
        return "unconfirmed", "It completed STOP and fell silent, without reporting STOPPED"
    return "awaited", "It completed STOP, but has not reported STOPPED"
