"""What is unfinished: open incidents, resolutions still to be sent, and undelivered alerts."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime

from ...core.log.events import Event
from ...events import incidents
from ...events.incidents import AlertComposed, IncidentOpened, Kind


@dataclass
class IncidentState:
    opened: IncidentOpened
    changed_at: datetime
    """When it opened, or was resolved."""
    acknowledged: bool = False
    told_at: datetime | None = None
    resolution: str = ""


@dataclass
class Delivery:
    alert: AlertComposed
    composed_at: datetime
    attempt: str | None = None
    """The one that is under way."""
    failures: int = 0
    failed_at: datetime | None = None
    settled: frozenset[str] = frozenset()
    """Digests of the recipients that have it, or have refused it for good."""


@dataclass
class OpenIncidents:
    """Changed in place, because ten thousand incidents may open together."""

    last_incident_id: int = 0
    last_alert_id: int = 0
    unresolved: dict[int, IncidentState] = field(default_factory=dict)
    by_kind: defaultdict[Kind, dict[str, IncidentOpened]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    """The unresolved ones again, by their kind and what they are about."""
    recovered: dict[int, IncidentState] = field(default_factory=dict)
    """Those whose start was told, and whose end was not yet."""
    commands_settled_at: dict[str, datetime] = field(default_factory=dict)
    """When each `command_unheeded` or `platform` was last resolved, by what it was about."""
    outboxes: defaultdict[str, dict[int, Delivery]] = field(
        default_factory=lambda: defaultdict(dict)
    )
    delivered_at: dict[str, datetime] = field(default_factory=dict)
    """When each target last took an alert."""

    def apply(self, event: Event, time: datetime) -> None:
        match event:
            case IncidentOpened():
                self.last_incident_id = event.incident_id
                self.unresolved[event.incident_id] = IncidentState(event, time)
                self.by_kind[event.kind][event.about] = event
            case incidents.IncidentAcknowledged() if event.incident_id in self.unresolved:
                self.unresolved[event.incident_id].acknowledged = True
            case incidents.IncidentResolved():
                incident = self.unresolved.pop(event.incident_id, None)
                if incident:
                    self.by_kind[incident.opened.kind].pop(incident.opened.about, None)
                if incident and incident.opened.kind in ("command_unheeded", "platform"):
                    self.commands_settled_at[incident.opened.about] = time
                if incident and incident.told_at:
                    incident.changed_at, incident.resolution = time, event.resolution
                    self.recovered[event.incident_id] = incident
            case AlertComposed():
                self._compose(event, time)
            case incidents.DeliveryEvent() if event.alert_id in self.outboxes[event.target]:
                self._deliver(event, time)

    def _compose(self, alert: AlertComposed, time: datetime) -> None:
        self.last_alert_id = alert.alert_id
        for incident_id in self.unresolved.keys() & {*alert.opened, *alert.reminded}:
            self.unresolved[incident_id].told_at = time
        for incident_id in alert.resolved:
            self.recovered.pop(incident_id, None)
        for target in alert.targets:
            self.outboxes[target][alert.alert_id] = Delivery(alert, time)

    def _deliver(self, event: incidents.DeliveryEvent, time: datetime) -> None:
        outbox = self.outboxes[event.target]
        delivery = outbox[event.alert_id]
        if isinstance(event, incidents.AlertDispatched):
            delivery.attempt = event.attempt
        elif isinstance(event, incidents.AlertFailed) and not event.final:
            delivery.attempt, delivery.failures = None, delivery.failures + 1
            delivery.failed_at = time
            delivery.settled |= frozenset(event.settled or ())
        else:
            del outbox[event.alert_id]
            if isinstance(event, incidents.AlertDelivered):
                self.delivered_at[event.target] = time
