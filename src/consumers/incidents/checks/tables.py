"""A probe for the platform's check: whether Postgres answers, and the projectors move."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ....core.errors import LogUnavailable
from ....core.projecting.database import DatabaseUnavailable
from ....core.projecting.views import Status, Views
from ....core.waiting import within
from ....rules.incidents.incidents import Finding, Firing, Resolved

STUCK_AFTER = timedelta(seconds=60)

_ANSWER_SECONDS = 4


@dataclass(frozen=True)
class TablesProbe:
    views: Views
    failure_of: Callable[[str], Exception | None]
    """Why a projection's projector has just failed in this process, if it has."""
    _moved: dict[str, tuple[int, datetime]] = field(default_factory=dict)
    """Each projection's position, and when it last moved or was level with its stream."""

    async def __call__(self, now: datetime) -> dict[str, Finding]:
        try:
            standing = await self._standing(now)
        except DatabaseUnavailable as outage:
            self._moved.clear()
            return {"postgres": Firing("", f"Postgres is away: {outage.reason}")}
        findings: dict[str, Finding] = {
            f"{each.stream.domain} projectors": Resolved(
                f"The projectors of the {each.stream.domain} stream run again"
            )
            for each in self.views.projections.values()
        }
        findings["postgres"] = Resolved("Postgres works again")
        findings["stuck projectors"] = Resolved("The projectors move again")
        stuck = []
        for status in reversed(standing):  # so that a stream is known by its first projection
            failure, about = self.failure_of(status.name), f"{status.stream} projectors"
            if isinstance(failure, DatabaseUnavailable):
                findings["postgres"] = Firing("", f"Postgres takes no writes: {failure.reason}")
            elif cause := status.error or _told(failure):
                findings[about] = Firing("", f"The {status.name} projector has stopped: {cause}")
            elif (
                status.rebuild_position is None and now - self._moved[status.name][1] > STUCK_AFTER
            ):
                stuck.append(status.name)
            if isinstance(findings[about], Resolved):
                findings[about] = None
        if stuck:
            summary = "Projectors have not moved for a minute, perhaps for a lock in Postgres"
            findings["stuck projectors"] = Firing("", f"{summary}: {', '.join(sorted(stuck))}")
        return findings

    async def _standing(self, now: datetime) -> list[Status]:
        """The projections that are behind their stream, and have not moved since the last look."""
        projections = self.views.projections.values()
        streams = {each.stream for each in projections}
        ends = {stream: (await self.views.log.head(stream)).seq for stream in streams}
        level = [p for p in projections if self._position(p.name) == ends[p.stream]]
        self._moved.update({each.name: (ends[each.stream], now) for each in level})
        asked = [each for each in projections if each not in level]
        try:
            statuses = await within(_ANSWER_SECONDS, self.views.statuses(asked))
        except TimeoutError:
            raise DatabaseUnavailable("it did not answer in time") from None
        standing = []
        for status in statuses:
            known = self._position(status.name)
            if status.position != known:
                self._moved[status.name] = status.position, now
            if status.lag and known in (None, status.position):
                standing.append(status)
        return standing

    def _position(self, name: str) -> int | None:
        return self._moved[name][0] if name in self._moved else None


def _told(failure: Exception | None) -> str | None:
    if failure is None or isinstance(failure, LogUnavailable):  # NATS answers us, so that is over
        return None
    return str(failure).partition("\n")[0] or repr(failure)
