"""Fetches a URL while watching and alerting work, so that their end is noticed from outside."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass

import structlog

from ...adapters.deadman import DeadmanService
from ...core.errors import Failed, Unavailable
from ...core.log.log import Log
from ...events.incidents import INCIDENTS
from ..fleet.watchdog import Watchdog
from .detector import IncidentDetector
from .sender import AlertSender

logger = structlog.get_logger()

_SWEEP_SECONDS = 10
_RETRY_SECONDS = 1


@dataclass(frozen=True)
class DeadmanSwitch:
    service: DeadmanService
    seconds: float
    log: Log
    watchdog: Watchdog
    detectors: Sequence[IncidentDetector]
    sender: AlertSender | None

    async def run(self) -> None:
        """A fetch that is withheld is made as soon as all works again, so a blip costs none."""
        fetched_at, reported = time.monotonic(), None
        while True:
            began, pause = time.monotonic(), self.seconds
            if reason := await self._fault():
                pause = min(pause, _RETRY_SECONDS)
            elif not (reason := await self._fetch()):
                fetched_at, reported = began, None
            if reason and reason != reported and began - fetched_at >= self.seconds:
                logger.warning("BOTPLANE_DEADMAN_URL is not fetched", reason=(reported := reason))
            await asyncio.sleep(max(0, began + pause - time.monotonic()))

    async def _fault(self) -> str | None:
        try:
            await self.log.head(INCIDENTS)
            if self.sender and not await self.sender.reaches_a_target():
                return "No target takes alerts. Once one does, run `botplane alerts test`"
        except Unavailable as outage:
            return str(outage)
        if time.monotonic() - self.watchdog.swept_at > _SWEEP_SECONDS:
            return "The watchdog fails, or is stuck"
        if not all(detector.liveness.works for detector in self.detectors):
            return "The detector of incidents fails, or is stuck"
        if self.sender and not self.sender.composing.works:
            return "The sender of alerts fails, or is stuck"
        return None

    async def _fetch(self) -> str | None:
        try:
            await self.service.fetch()
        except Failed as failure:
            return failure.message
        return None
