"""A whole prune: each stream that can be pruned, and then the tables made from them."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import nullcontext
from datetime import datetime

import structlog
from pydantic import BaseModel, Field

from ..errors import Unavailable, UnknownEvent, WriteConflict
from ..log.events import Stream
from ..log.inputs import Instant
from ..log.pruning import Pass, Tally
from ..log.selection import Selection
from .vacuum import vacuum
from .views import Views

logger = structlog.get_logger()

Selections = Callable[[], AsyncIterator[Selection]]
"""One for each pass over a stream. It is called once the end of those passes is fixed."""

_STALLED_SECONDS = 15
_LOOK_SECONDS = 0.1


class PrunedStream(BaseModel):
    domain: str
    messages: int
    bytes: int


class Summary(BaseModel):
    before: Instant
    dry_run: bool
    streams: list[PrunedStream] = Field(description="What was removed from the log, or would be")
    table_bytes: int | None = Field(None, description="By how much the tables have shrunk")
    warning: str | None = Field(None, description="Why the tables have not given their room back")


class Pruner:
    def __init__(
        self,
        views: Views,
        selections: Mapping[Stream, Selections],
        free: Callable[[], float],
    ) -> None:
        """`free` gives the room on the database's disk."""
        self._log = views.log
        self._views = views
        self._selections = selections
        self._projections = [p for p in views.projections.values() if p.stream in selections]
        self._free = free
        self._turn = asyncio.Lock()

    async def prune(self, before: datetime, *, dry_run: bool = False) -> Summary:
        """A stream that cannot be pruned holds up no other. `Unavailable` then names it."""
        before = min(before, (await self._log.head(next(iter(self._selections)))).now)
        summary, failures = Summary(before=before, dry_run=dry_run, streams=[]), []
        async with nullcontext() if dry_run else self._turn:
            for stream in self._selections:
                tally = Tally()
                try:
                    await self._prune_stream(stream, before, tally, dry_run=dry_run)
                except (Unavailable, UnknownEvent) as error:
                    failures.append(f"The {stream.domain} stream cannot be pruned. {error}")
                summary.streams.append(PrunedStream(domain=stream.domain, **vars(tally)))
            if not dry_run:
                await self._shrink_tables(summary)
                removed = {each.domain: each.messages for each in summary.streams}
                logger.info("pruned", before=before.isoformat(), **removed)
        if failures:
            raise Unavailable("\n".join(failures))
        return summary

    async def _prune_stream(
        self, stream: Stream, before: datetime, tally: Tally, *, dry_run: bool
    ) -> None:
        while True:
            end = (await self._log.head(stream)).seq
            try:
                async for selection in self._selections[stream]():
                    await Pass(self._log, selection, before, tally, dry_run=dry_run).run(end)
            except WriteConflict:  # with a prune in another process
                await asyncio.sleep(random.random())
            else:
                return

    async def _shrink_tables(self, summary: Summary) -> None:
        """The log never waits for this, because a full disk may have stopped Postgres."""
        tables = [table for projection in self._projections for table in projection.data_tables]
        try:
            await self._await_records()
            summary.table_bytes = await vacuum(self._views.database, tables, self._free)
        except Unavailable as error:
            summary.warning = f"The tables have not shrunk: prune again later. {error}"
            logger.warning("tables not shrunk", reason=str(error))

    async def _await_records(self) -> None:
        """For as long as the projectors make progress."""
        ends = {}
        for stream in self._selections:
            last = await self._log.last_on(stream, stream.removals or "")
            ends[stream.domain] = last.seq if last else 0
        seen, deadline = None, time.monotonic() + _STALLED_SECONDS
        while True:
            try:
                statuses = await self._views.statuses(self._projections)
                if not (behind := [s for s in statuses if s.position < ends[s.stream]]):
                    return
                if seen != (seen := [(s.position, s.rebuild_position) for s in behind]):
                    deadline = time.monotonic() + _STALLED_SECONDS
                reason = Unavailable(f"The {behind[0].name} projection is behind the log")
            except Unavailable as error:
                reason = error
            if time.monotonic() > deadline:
                raise reason
            await asyncio.sleep(_LOOK_SECONDS)
