"""Keeps the open incidents in step with what is wrong now.

It compares states, never reacts to single events, so neither a restart nor a restored log can
raise an incident twice. It needs no database.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Protocol

from ...core.log.log import Log
from ...core.log.runner import RuleRunner
from ...core.projecting.memory import ChangeWaiter, Follower
from ...events.incidents import INCIDENTS, INCIDENTS_SUBJECT
from ...projections.incidents.registry import IncidentRegistry
from ...projections.incidents.state import OpenIncidents
from ...rules.incidents import incidents as rules
from ...rules.incidents.incidents import Findings

_PAUSE_SECONDS = 0.2
_UNDECIDED_SECONDS = 1


class Check(Protocol):
    """Looks for some kinds of incident."""

    @property
    def sources(self) -> Sequence[Follower]:
        """Caught up before each look. There is another look when one of them moves."""

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        """For each of its open incidents, and whatever else it suspects.

        While any finding is None, there is another look every second.
        """


@dataclass(frozen=True)
class IncidentDetector:
    log: Log
    runner: RuleRunner
    incidents: IncidentRegistry
    checks: Sequence[Check]

    async def run(self) -> None:
        sources = dict.fromkeys(source for check in self.checks for source in check.sources)
        while True:
            state = await self.incidents.current()
            for source in sources:
                await source.catch_up()
            now = (await self.log.head(INCIDENTS)).now
            changes = ChangeWaiter(*sources)
            findings: Findings = {}
            for check in self.checks:
                findings |= await check.findings(state, now)
            review = partial(rules.review, findings=findings)
            if not (await self.runner.execute(self.incidents, INCIDENTS_SUBJECT, review)).events:
                await changes.wait(_UNDECIDED_SECONDS if None in findings.values() else None)
                await asyncio.sleep(_PAUSE_SECONDS)
