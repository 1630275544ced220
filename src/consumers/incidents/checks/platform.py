"""Troubles of botplane itself. To find another, give a `PlatformCheck` a probe for it."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ....core.projecting.memory import Follower
from ....projections.incidents.state import OpenIncidents
from ....rules.incidents.incidents import Finding, Findings, Firing

OPENS_AFTER = timedelta(seconds=10)
RESOLVES_AFTER = timedelta(seconds=2)

_LONGEST_GAP = timedelta(seconds=9)

Probe = Callable[[datetime], Awaitable[Mapping[str, Finding]]]
"""How things stand now, by what an incident would be about. It leaves out what it cannot tell."""


@dataclass
class _Streak:
    firing: bool
    since: datetime
    until: datetime


@dataclass(frozen=True)
class PlatformCheck:
    """Believes a probe once it has said the same for a while, so that a blip is no incident."""

    probe: Probe
    sources: Sequence[Follower] = ()
    _streaks: dict[str, _Streak] = field(default_factory=dict)

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        found = {about: finding for about, finding in (await self.probe(now)).items() if finding}
        for about in self._streaks.keys() - found.keys():
            del self._streaks[about]
        return {
            ("platform", about): finding
            for about, finding in found.items()
            if self._has_lasted(about, isinstance(finding, Firing), now)
        }

    def _has_lasted(self, about: str, firing: bool, now: datetime) -> bool:
        streak = self._streaks.get(about)
        if not streak or streak.firing != firing or now - streak.until > _LONGEST_GAP:
            streak = self._streaks[about] = _Streak(firing, now, now)
        streak.until = now
        return now - streak.since >= (OPENS_AFTER if firing else RESOLVES_AFTER)
