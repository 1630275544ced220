"""Prunes, again and again, whatever has grown older than the retention."""

import asyncio
import time
from datetime import UTC, datetime, timedelta

from ..core.projecting.pruner import Pruner

_SHORTEST_PAUSE = 2
_LONGEST_PAUSE = 6 * 3600
_PAUSE_AFTER_FAILURE = 60


class Retention:
    def __init__(self, pruner: Pruner, keep: timedelta) -> None:
        self._pruner = pruner
        self._keep = keep
        self._pause = min(max(keep.total_seconds() / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)
        self._due = 0.0

    async def run(self) -> None:
        """A prune reads whole streams, so one that has failed is not started again at once."""
        while True:
            await asyncio.sleep(self._due - time.monotonic())
            self._due = time.monotonic() + min(self._pause, _PAUSE_AFTER_FAILURE)
            await self._pruner.prune(datetime.now(UTC) - self._keep)
            self._due = time.monotonic() + self._pause
