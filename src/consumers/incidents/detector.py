"""Keeps the open incidents in step with what is wrong now.

It compares states, never reacts to single events, so neither a restart nor a restored log can
raise an incident twice. It needs no database.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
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
from .liveness import Liveness

_PAUSE_SECONDS = 0.2
_UNDECIDED_SECONDS = 1
_POLL_SECONDS = 2
_IDLE_SECONDS = 10
_STUCK_SECONDS = 30


class Check(Protocol):
    """Looks for some kinds of incident."""

    @property
    def sources(self) -> Sequence[Follower]:
        """Caught up before each look. There is another look when one of them moves.

        With none, there is one every two seconds.
        """

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        """For each of its open incidents, and whatever else it suspects.

        While any finding is None, there is another look every second.
        """


@dataclass(frozen=True)
class IncidentDetector:
    """Runs one check, so that one that fails or is slow holds up no other."""

    log: Log
    runner: RuleRunner
    incidents: IncidentRegistry
    check: Check
    liveness: Liveness = field(default_factory=Liveness)

    async def run(self) -> None:
        sources = self.check.sources
        idle = _IDLE_SECONDS if sources else _POLL_SECONDS
        while True:
            with self.liveness.turn(_STUCK_SECONDS):
                state = await self.incidents.current()
                for source in sources:
                    await source.catch_up()
                now = (await self.log.head(INCIDENTS)).now
                changes = ChangeWaiter(*sources)
                findings = await self.check.findings(state, now)
                review = partial(rules.review, findings=findings)
                outcome = await self.runner.execute(self.incidents, INCIDENTS_SUBJECT, review)
            if not outcome.events:
                seconds = _UNDECIDED_SECONDS if None in findings.values() else idle
                await (changes.wait(seconds) if sources else asyncio.sleep(seconds))
                await asyncio.sleep(_PAUSE_SECONDS)
