"""Snapshots for those who ask, and for those who watch.

A report wakes the publisher, which runs one query for all the watched scopes, and writes one
snapshot for each that changed. How many watch makes no difference to any of that.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress

from ...core.errors import Unavailable
from ...core.projecting.progress import Progress
from ...core.projecting.views import Views
from ...events import jobs as events
from .queries import Scope, work_statuses
from .snapshot import WorkStatus
from .tables import JOBS

_PAUSE_SECONDS = 0.1  # reports that come faster than this are shown together
_SHARED_SECONDS = 1


class _Watched:
    def __init__(self) -> None:
        self.watchers = 0
        self.changes = Progress()
        self.status: WorkStatus | None = None
        self._written = (0.0, "")

    def show(self, status: WorkStatus) -> None:
        if status != self.status:
            self.status, self._written = status, (0.0, "")
            self.changes.move(self.changes.position + 1)

    def snapshot(self) -> tuple[float, str]:
        assert self.status
        if abs((now := time.time()) - self._written[0]) > _SHARED_SECONDS:
            self._written = (now, self.status.snapshot(now))
        return self._written


class SnapshotPublisher:
    def __init__(self, views: Views, slots: Mapping[str, int]) -> None:
        self._views = views
        self._slots = slots
        self._watched: dict[Scope, _Watched] = {}
        self._outdated = asyncio.Event()

    async def snapshot(self, scope: Scope) -> str:
        with suppress(Unavailable):  # the tables as they stand are better than nothing
            await self._views.catch_up(JOBS)
        found = await work_statuses(self._views, [scope], self._slots)
        return found[scope].snapshot(time.time())

    async def watch(self, scope: Scope) -> AsyncGenerator[tuple[float, str]]:
        """The time and text of a snapshot: at once, then at each change. The slow skip some."""
        if scope not in self._watched:
            self._watched[scope] = _Watched()
            self._outdated.set()
        watched, seen = self._watched[scope], 0
        watched.watchers += 1
        try:
            while True:
                seen = await watched.changes.moved_from(seen)
                yield watched.snapshot()
        finally:
            watched.watchers -= 1
            if not watched.watchers:
                del self._watched[scope]

    async def listen(self) -> None:
        log = self._views.log
        head = await log.head(events.JOBS)
        self._outdated.set()
        async with log.read(events.JOBS, head, after=head.seq) as batches:
            async for batch in batches:
                if batch.messages:
                    self._outdated.set()
                    await asyncio.sleep(_PAUSE_SECONDS)

    async def refresh(self) -> None:
        while True:
            self._outdated.clear()
            if watched := dict(self._watched):
                try:
                    await self._views.catch_up(JOBS)
                finally:  # if the tables are behind, show them as they are, and try again
                    for scope, status in (
                        await work_statuses(self._views, watched, self._slots)
                    ).items():
                        watched[scope].show(status)
            await self._outdated.wait()
