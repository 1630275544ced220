"""Rules for incidents: one for each outage, from its start to its end."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from ...core.errors import NotFound
from ...core.log.events import Event
from ...events.incidents import IncidentAcknowledged, IncidentOpened, IncidentResolved, Kind
from ...projections.incidents.state import OpenIncidents

MAX_AT_ONCE = 500

IncidentKey = tuple[Kind, str]
"""What an incident can be about."""


@dataclass(frozen=True)
class Firing:
    bot_id: str
    summary: str
    failed_at: datetime | None = None
    """For a cause that stays. One from before its incident was last resolved opens no other."""


@dataclass(frozen=True)
class Resolved:
    resolution: str


Finding = Firing | Resolved | None
"""None while it is too soon to say, as when an instance is starting."""


Findings = dict[IncidentKey, Finding]


class NoSuchIncident(NotFound):
    def __init__(self) -> None:
        super().__init__("Incident not found")


def in_brief(text: str) -> str:
    """A bot's own words, on one line. The end of a long text is kept, since an error comes last."""
    line = " ".join(text.split())
    return line if len(line) <= 350 else f"{line[:110]} … {line[-235:]}"


# botplane itself asks `by_kind`, but this is released.
def unresolved(state: OpenIncidents) -> dict[IncidentKey, IncidentOpened]:
    incidents = (incident.opened for incident in state.unresolved.values())
    return {(incident.kind, incident.about): incident for incident in incidents}


def open_about(state: OpenIncidents, *kinds: Kind) -> list[str]:
    """What the unresolved incidents of these kinds are about."""
    return [about for kind in kinds for about in state.by_kind[kind]]


def review(state: OpenIncidents, findings: Mapping[IncidentKey, Finding]) -> list[Event]:
    """Open what is new and resolve what is over. There may be more to do than one call gives."""
    events: list[Event] = []
    last_id = state.last_incident_id
    for (kind, about), finding in findings.items():
        incident = state.by_kind[kind].get(about)
        if isinstance(finding, Firing) and not (incident or _is_settled(state, about, finding)):
            last_id += 1
            what = {"bot_id": finding.bot_id, "about": about, "summary": finding.summary}
            events.append(IncidentOpened(incident_id=last_id, kind=kind, **what))
        elif isinstance(finding, Resolved) and incident:
            which = {"incident_id": incident.incident_id, "bot_id": incident.bot_id}
            events.append(IncidentResolved(**which, resolution=finding.resolution))
        if len(events) == MAX_AT_ONCE:
            break
    return events


def acknowledge(state: OpenIncidents, incident_id: int, by: str) -> list[Event]:
    if not 0 < incident_id <= state.last_incident_id:
        raise NoSuchIncident
    if (incident := state.unresolved.get(incident_id)) is None or incident.acknowledged:
        return []
    bot_id = incident.opened.bot_id
    events: list[Event] = [IncidentAcknowledged(incident_id=incident_id, bot_id=bot_id, by=by)]
    if incident.opened.kind == "command_unheeded":  # which may never end by itself
        resolution = f"{by} has seen to it: {incident.opened.summary}"
        events.append(
            IncidentResolved(incident_id=incident_id, bot_id=bot_id, resolution=resolution)
        )
    return events


def _is_settled(state: OpenIncidents, about: str, finding: Firing) -> bool:
    settled_at = state.commands_settled_at.get(about)
    return bool(finding.failed_at and settled_at and finding.failed_at <= settled_at)
