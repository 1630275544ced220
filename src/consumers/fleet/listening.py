"""Knows since when bots have been able to reach us without a break.

Silence says something about a bot only if we were listening: not stopped, frozen or suspended,
and with NATS answering.
"""

import asyncio
from datetime import timedelta

from ...core.log.events import Stream
from ...core.log.log import Head, Log
from ...projections.fleet.schedules import NEVER


class ListeningMonitor:
    def __init__(self, log: Log, stream: Stream, stale_after: timedelta) -> None:
        self.since = NEVER
        self._log = log
        self._stream = stream
        self.interval = min(timedelta(seconds=1), stale_after / 8)
        self._longest_gap = min(timedelta(seconds=5), stale_after / 2)
        self._head: Head
        self._was_deaf = False
        self._looked = asyncio.Event()

    async def keep(self) -> None:
        """Look at NATS regularly. A failed look ends this call, and the next starts anew."""
        self._head = await self._log.head(self._stream)
        self.since = self._head.now
        while True:
            await asyncio.sleep(self.interval.total_seconds())
            head = await self._log.head(self._stream)
            if self._was_deaf or abs(head.now - self._head.now) > self._longest_gap:
                self.since, self._was_deaf = head.now, False
            self._head = head
            self._looked.set()
            self._looked.clear()

    def count_from_next_look(self) -> None:
        """For when bots could not reach us until now, though NATS answered."""
        self._was_deaf = True

    async def next_look(self) -> Head:
        """The stream's end at a moment up to which `since` holds."""
        await self._looked.wait()
        return self._head
