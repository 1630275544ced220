"""Incidents, and the alerts that tell people of them.

All are on one subject, so that the log numbers them and allows one incident for each outage.
"""

from typing import Literal

from ..core.log.events import Event, added, own_stream

INCIDENTS_SUBJECT = "botplane.incidents.docket"

Kind = Literal[
    "stale_bot",
    "bot_failing",
    "crash_loop",
    "duplicate_bot",
    "command_unheeded",
    "instance_error",
    "ssh_failed",
    "dead_letter",
    "platform",
]


class IncidentEvent(Event):
    incident_id: int
    bot_id: str


class IncidentOpened(IncidentEvent, name="incident.opened"):
    """Something has gone wrong that an operator should look at."""

    kind: Kind
    about: str
    """What tells it from the others of its kind, such as the bot's id or the dead letter's."""
    summary: str


class IncidentAcknowledged(IncidentEvent, name="incident.acknowledged"):
    """An admin has seen it, so reminders stop."""

    by: str


class IncidentResolved(IncidentEvent, name="incident.resolved"):
    """The trouble is over."""

    resolution: str


class AlertComposed(Event, name="alert.composed"):
    """One message about any number of incidents is due to each target."""

    alert_id: int
    opened: list[int]
    reminded: list[int]
    resolved: list[int]
    title: str
    body: str
    targets: list[str]
    """Named by place and scheme, such as 1:slack. Their URLs are secrets."""


class DeliveryEvent(Event):
    alert_id: int
    target: str


class AlertDispatched(DeliveryEvent, name="alert.dispatched"):
    """It is about to be sent. Only a recorded failure has it sent again."""

    attempt: str


class AlertDelivered(DeliveryEvent, name="alert.delivered"):
    """The target took it."""


class AlertFailed(DeliveryEvent, name="alert.failed"):
    """The target did not take it, or not for all of its recipients."""

    reason: str
    final: bool
    settled: list[str] | None = added("Digests of the recipients that a retry leaves out")


INCIDENTS = own_stream(
    "incidents",
    "What went wrong, and who was told",
    [
        IncidentOpened,
        IncidentAcknowledged,
        IncidentResolved,
        AlertComposed,
        AlertDispatched,
        AlertDelivered,
        AlertFailed,
    ],
)
