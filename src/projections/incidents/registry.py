"""The open incidents, kept in memory so that alerts need no database."""

from ...core.log.events import Event, Recorded
from ...core.projecting.memory import Memory
from ...events import incidents
from ...events.incidents import INCIDENTS_SUBJECT
from .state import OpenIncidents


class IncidentRegistry(Memory[OpenIncidents]):
    stream = incidents.INCIDENTS
    initial = OpenIncidents()

    def known(self, subject: str) -> tuple[OpenIncidents, int]:
        return self._states.setdefault(subject, (OpenIncidents(), 0))

    def evolve(self, state: OpenIncidents, recorded: Recorded[Event]) -> OpenIncidents:
        state.apply(recorded.event, recorded.time)
        return state

    async def current(self) -> OpenIncidents:
        return (await self.load(INCIDENTS_SUBJECT))[0]
