"""Decisions about incidents: one for each outage, from its start to its end."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..events.base import Event
from ..events.incidents import IncidentAcknowledged, IncidentOpened, IncidentResolved, Kind
from ..projections.incidents.docket import Docket
from .errors import NotFound

MAX_AT_ONCE = 500

Matter = tuple[Kind, str]
"""What an incident can be about."""


@dataclass(frozen=True)
class Trouble:
    bot_id: str
    summary: str


@dataclass(frozen=True)
class Over:
    resolution: str


Finding = Trouble | Over | None
"""None while it is too soon to say, as when an instance is starting."""


class NoSuchIncident(NotFound):
    def __init__(self) -> None:
        super().__init__("Incident not found")


def unresolved(docket: Docket) -> dict[Matter, IncidentOpened]:
    incidents = (case.opened for case in docket.unresolved.values())
    return {(incident.kind, incident.about): incident for incident in incidents}


def review(docket: Docket, findings: Mapping[Matter, Finding]) -> list[Event]:
    """Open what is new and resolve what is over. There may be more to do than one call gives."""
    events: list[Event] = []
    known, last_id = unresolved(docket), docket.last_incident_id
    for (kind, about), finding in findings.items():
        incident = known.get((kind, about))
        if isinstance(finding, Trouble) and not incident:
            last_id += 1
            events.append(
                IncidentOpened(incident_id=last_id, kind=kind, about=about, **vars(finding))
            )
        elif isinstance(finding, Over) and incident:
            which = {"incident_id": incident.incident_id, "bot_id": incident.bot_id}
            events.append(IncidentResolved(**which, resolution=finding.resolution))
        if len(events) == MAX_AT_ONCE:
            break
    return events


def acknowledge(docket: Docket, incident_id: int, by: str) -> list[Event]:
    if not 0 < incident_id <= docket.last_incident_id:
        raise NoSuchIncident
    if (case := docket.unresolved.get(incident_id)) is None or case.acknowledged:
        return []
    return [IncidentAcknowledged(incident_id=incident_id, bot_id=case.opened.bot_id, by=by)]
