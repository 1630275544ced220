"""Decisions about alerts: when there is something to say, what it is, and whether to try again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from ..events.base import Event
from ..events.errors import printable
from ..events.incidents import AlertComposed, AlertDispatched, AlertFailed
from ..projections.incidents.docket import Case, Delivery, Docket

LONGEST_GROUP = 4
"""In windows. Bots that fail together go stale up to a heartbeat's interval apart."""
WORTH_SENDING = timedelta(hours=1)

_MAX_CASES = 20_000
_MAX_LINES = 15
_MAX_LINE = 200


@dataclass(frozen=True)
class Policy:
    targets: Sequence[str]
    window: timedelta
    remind_after: timedelta
    link: str


@dataclass(frozen=True)
class News:
    opened: list[Case]
    standing: list[Case]
    """Told already, and not acknowledged."""
    recovered: list[Case]

    @classmethod
    def of(cls, docket: Docket, muted: Callable[[str], bool]) -> "News":
        unseen = [case for case in docket.unresolved.values() if not case.acknowledged]
        audible = [case for case in unseen if not muted(case.opened.bot_id)]
        return cls(
            [case for case in audible if not case.told_at],
            [case for case in audible if case.told_at],
            list(docket.recovered.values()),
        )

    def due(self, policy: Policy) -> datetime | None:
        """Changes wait for a window in which no more come, though not for ever."""
        if times := [case.changed_at for case in (*self.opened, *self.recovered)]:
            return min(max(times) + policy.window, min(times) + policy.window * LONGEST_GROUP)
        return self.reminder_due(policy)

    def reminder_due(self, policy: Policy) -> datetime | None:
        told_at = min((case.told_at for case in self.standing if case.told_at), default=None)
        return told_at and told_at + policy.remind_after


def compose(
    docket: Docket, muted: Callable[[str], bool], policy: Policy, now: datetime
) -> list[Event]:
    news = News.of(docket, muted)
    if (due := news.due(policy)) is None or due > now:
        return []
    remind = (due := news.reminder_due(policy)) is not None and due <= now
    opened, recovered = news.opened[:_MAX_CASES], news.recovered[:_MAX_CASES]
    reminded = news.standing[:_MAX_CASES] if remind else []
    sections = {
        "new": [case.opened.summary for case in opened],
        "still open": [case.opened.summary for case in reminded],
        "resolved": [case.resolution for case in recovered if not muted(case.opened.bot_id)],
    }
    sections = {heading: lines for heading, lines in sections.items() if lines}
    alert = AlertComposed(
        alert_id=docket.last_alert_id + 1,
        opened=_ids(opened),
        reminded=_ids(reminded),
        resolved=_ids(recovered),
        title="botplane: " + ", ".join(_count(len(lines), h) for h, lines in sections.items()),
        body="\n\n".join([*map(_section, sections, sections.values()), policy.link]).strip(),
        targets=list(policy.targets) if sections else [],
    )
    return [alert]


def dispatch(docket: Docket, alert_id: int, target: str, attempt: str) -> list[Event]:
    delivery = docket.outboxes[target].get(alert_id)
    if delivery is None or delivery.attempt:
        return []
    return [AlertDispatched(alert_id=alert_id, target=target, attempt=attempt)]


def hopeless(delivery: Delivery, attempt: str, reachable: bool, now: datetime) -> str | None:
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


def _ids(cases: Sequence[Case]) -> list[int]:
    return [case.opened.incident_id for case in cases]


def _count(number: int, heading: str) -> str:
    incidents = "incident" if number == 1 else "incidents"
    return f"{number} new {incidents}" if heading == "new" else f"{number} {incidents} {heading}"


def _section(heading: str, lines: Sequence[str]) -> str:
    shown = [f"- {printable(line[:_MAX_LINE])}" for line in lines[:_MAX_LINES]]
    if len(lines) > _MAX_LINES:
        shown.append(f"- and {len(lines) - _MAX_LINES} more")
    return "\n".join([f"{heading.capitalize()}:", *shown])
