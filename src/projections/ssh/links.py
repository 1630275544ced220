"""The state of each connection, and whether the worker that claims it is still there."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from ...core.log.events import Event, Recorded
from ...core.projecting.memory import Memory
from ...events import ssh
from ...events.ssh import LinkStatus, presence_subject, status_subject

_NEVER = datetime.min.replace(tzinfo=UTC)


@dataclass(frozen=True)
class Sample:
    """A connection's subject has a status, and a worker's the time until which its claims hold."""

    status: LinkStatus = field(default_factory=LinkStatus)
    until: datetime = _NEVER


class Links(Memory[Sample]):
    stream = ssh.LINKS
    initial = Sample()

    def evolve(self, state: Sample, recorded: Recorded[Event]) -> Sample:
        if isinstance(event := recorded.event, ssh.WorkerPresent):
            return Sample(until=recorded.time + timedelta(seconds=event.seconds))
        return Sample(event) if isinstance(event, LinkStatus) else state

    def is_held(self, status: LinkStatus, now: datetime) -> bool:
        return (
            bool(status.owner) and self.known(presence_subject(status.owner or ""))[0].until > now
        )

    def status(self, instance_id: int, now: datetime) -> LinkStatus:
        """A connection whose owner has gone is disconnected, whatever it last said."""
        status = self.known(status_subject(instance_id))[0].status
        if self.is_held(status, now):
            return status
        return status.model_copy(update={"owner": None, "state": "disconnected", "tunnels": []})
