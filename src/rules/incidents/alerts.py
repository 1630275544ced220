"""Rules for alerts: when there is something to say, what it is, and whether to try again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from ...core.errors import printable
from ...core.log.events import Event
from ...events.incidents import AlertComposed, AlertDispatched, AlertFailed
from ...projections.incidents.state import Delivery, IncidentState, OpenIncidents

LONGEST_GROUP = 4
"""In windows. Bots that fail together go stale up to a heartbeat's interval apart."""
WORTH_SENDING = timedelta(hours=1)

_MAX_INCIDENTS = 20_000
_MAX_LINES = 15
_MAX_LINE = 200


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
    state: OpenIncidents, muted: Callable[[str], bool], policy: Policy, now: datetime
) -> list[Event]:
    unsent = Unsent.of(state, muted)
    if (due := unsent.due(policy)) is None or due > now:
        return []
    remind = (due := unsent.reminder_due(policy)) is not None and due <= now
    opened, recovered = unsent.opened[:_MAX_INCIDENTS], unsent.recovered[:_MAX_INCIDENTS]
    reminded = unsent.standing[:_MAX_INCIDENTS] if remind else []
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
        body="\n\n".join([*map(_section, sections, sections.values()), policy.link]).strip(),
        targets=list(policy.targets) if sections else [],
    )
    return [alert]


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


def fail(alert_id: int, target: str, reason: str, *, final: bool) -> list[Event]:
    return [AlertFailed(alert_id=alert_id, target=target, reason=reason, final=final)]


def _ids(incidents: Sequence[IncidentState]) -> list[int]:
    return [incident.opened.incident_id for incident in incidents]


def _count(number: int, heading: str) -> str:
    incidents = "incident" if number == 1 else "incidents"
    return f"{number} new {incidents}" if heading == "new" else f"{number} {incidents} {heading}"


def _section(heading: str, lines: Sequence[str]) -> str:
    shown = [f"- {printable(line[:_MAX_LINE])}" for line in lines[:_MAX_LINES]]
    if len(lines) > _MAX_LINES:
        shown.append(f"- and {len(lines) - _MAX_LINES} more")
    return "\n".join([f"{heading.capitalize()}:", *shown])
