"""Rules for alerts: when there is something to say, what it is, and whether to try again."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from ...core.errors import printable
from ...core.log.events import Event
from ...events.incidents import AlertComposed, AlertDispatched, AlertFailed
from ...projections.incidents.state import Delivery, IncidentState, OpenIncidents

LONGEST_GROUP = 4
"""In windows. Bots that fail together go stale up to a heartbeat's interval apart."""
WORTH_SENDING = timedelta(hours=1)

_MAX_INCIDENTS = 20_000
_MAX_LINES = 15
_MAX_LINE = 500
_MIN_LINE = 120
_MAX_BODY = 1800
"""Discord takes 2,000 characters, with the title and whatever is escaped."""
_LONGEST_RETRY_SECONDS = 300


@dataclass(frozen=True)
class Policy:
    targets: Sequence[str]
    window: timedelta
    remind_after: timedelta
    link: str


@dataclass(frozen=True)
class Unsent:
    opened: list[IncidentState]
    standing: list[IncidentState]
    """Told already, and not acknowledged."""
    recovered: list[IncidentState]

    @classmethod
    def of(cls, state: OpenIncidents, muted: Callable[[str], bool]) -> "Unsent":
        unseen = [incident for incident in state.unresolved.values() if not incident.acknowledged]
        audible = [incident for incident in unseen if not muted(incident.opened.bot_id)]
        return cls(
            [incident for incident in audible if not incident.told_at],
            [incident for incident in audible if incident.told_at],
            list(state.recovered.values()),
        )

    def due(self, policy: Policy) -> datetime | None:
        """Changes wait for a window in which no more come, though not for ever."""
        if times := [incident.changed_at for incident in (*self.opened, *self.recovered)]:
            return min(max(times) + policy.window, min(times) + policy.window * LONGEST_GROUP)
        return self.reminder_due(policy)

    def reminder_due(self, policy: Policy) -> datetime | None:
        told_at = min(
            (incident.told_at for incident in self.standing if incident.told_at), default=None
        )
        return told_at and told_at + policy.remind_after


def compose(
    state: OpenIncidents,
    muted: Callable[[str], bool],
    policy: Policy,
    now: datetime,
    seniority: Callable[[str], Any] = lambda bot_id: 0,
) -> list[Event]:
    """Only the first few are named: botplane's own troubles, and then bots by `seniority`."""

    def first(incidents: list[IncidentState]) -> list[IncidentState]:
        return sorted(
            incidents,
            key=lambda each: (each.opened.kind != "platform", seniority(each.opened.bot_id)),
        )[:_MAX_INCIDENTS]

    unsent = Unsent.of(state, muted)
    if (due := unsent.due(policy)) is None or due > now:
        return []
    remind = (due := unsent.reminder_due(policy)) is not None and due <= now
    opened, recovered = first(unsent.opened), first(unsent.recovered)
    reminded = first(unsent.standing) if remind else []
    sections = {
        "new": [incident.opened.summary for incident in opened],
        "still open": [incident.opened.summary for incident in reminded],
        "resolved": [
            incident.resolution for incident in recovered if not muted(incident.opened.bot_id)
        ],
    }
    sections = {heading: lines for heading, lines in sections.items() if lines}
    alert = AlertComposed(
        alert_id=state.last_alert_id + 1,
        opened=_ids(opened),
        reminded=_ids(reminded),
        resolved=_ids(recovered),
        title="botplane: " + ", ".join(_count(len(lines), h) for h, lines in sections.items()),
        body=_body(sections, policy.link),
        targets=list(policy.targets) if sections else [],
    )
    return [alert]


def next_delivery(
    state: OpenIncidents, target: str, started: datetime
) -> tuple[Delivery, datetime] | None:
    """Which of a target's alerts to try next, and when. A new one waits for no retry's pause.

    The oldest gets a try before any other, and a success ends every pause, so a target that comes
    back gets its alerts in order. So does the start of the sender, at `started`.
    """
    if not (waiting := list(state.outboxes[target].values())):
        return None
    hopeful_at = max(started, state.delivered_at.get(target, started))

    def due(delivery: Delivery) -> datetime:
        if delivery.failed_at is None:
            return delivery.composed_at
        if delivery.failed_at < hopeful_at:
            return hopeful_at
        pause = min(2 ** (delivery.failures - 1), _LONGEST_RETRY_SECONDS)
        return delivery.failed_at + timedelta(seconds=pause)

    oldest = waiting[0]
    chosen = min(waiting, key=lambda delivery: (delivery.failed_at is not None, due(delivery)))
    oldest_had_a_try = oldest.failed_at is None or oldest.failed_at >= due(chosen)
    return chosen if oldest_had_a_try else oldest, due(chosen)


def dispatch(state: OpenIncidents, alert_id: int, target: str, attempt: str) -> list[Event]:
    delivery = state.outboxes[target].get(alert_id)
    if delivery is None or delivery.attempt:
        return []
    return [AlertDispatched(alert_id=alert_id, target=target, attempt=attempt)]


def reason_to_give_up(
    delivery: Delivery, attempt: str, reachable: bool, now: datetime
) -> str | None:
    """Why the next alert in a target's outbox is not to be sent in `attempt`, if it is not."""
    if delivery.attempt not in (None, attempt):
        return "botplane stopped while sending it, so it may have arrived"
    if not reachable:
        return "This target is no longer configured"
    if now - delivery.composed_at > WORTH_SENDING:
        return "It could not be sent within an hour"
    return None


def fail(
    alert_id: int, target: str, reason: str, *, final: bool, settled: Collection[str] = ()
) -> list[Event]:
    left_out = sorted(settled) if settled and not final else None
    return [
        AlertFailed(alert_id=alert_id, target=target, reason=reason, final=final, settled=left_out)
    ]


def _ids(incidents: Sequence[IncidentState]) -> list[int]:
    return [incident.opened.incident_id for incident in incidents]


def _count(number: int, heading: str) -> str:
    incidents = "incident" if number == 1 else "incidents"
    return f"{number} new {incidents}" if heading == "new" else f"{number} {incidents} {heading}"


def _body(sections: Mapping[str, Sequence[str]], link: str) -> str:
    """To fit, its lines are cut shorter, and then fewer are shown."""
    shorter = [(_MAX_LINES, width) for width in range(_MAX_LINE, _MIN_LINE, -20)]
    fewer = [(most, _MIN_LINE) for most in range(_MAX_LINES, 0, -1)]
    for most, width in shorter + fewer:
        parts = [_section(heading, lines, most, width) for heading, lines in sections.items()]
        if len(body := "\n\n".join([*parts, link]).strip()) <= _MAX_BODY:
            break
    return body


def _section(heading: str, lines: Sequence[str], most: int, width: int) -> str:
    shown = [f"- {_cut(printable(line), width)}" for line in lines[:most]]
    if len(lines) > most:
        shown.append(f"- and {len(lines) - most} more")
    return "\n".join([f"{heading.capitalize()}:", *shown])


def _cut(line: str, width: int) -> str:
    return line if len(line) <= width else line[: width - 1] + "…"
