"""A whole prune: each stream that can be pruned, and then the tables made from them."""

import asyncio
import random
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import nullcontext
from datetime import UTC, datetime

import structlog
from pydantic import BaseModel, Field

from ..errors import Unavailable, UnknownEvent, WriteConflict
from ..log.events import Stream
from ..log.inputs import Instant
from ..log.log import Log
from ..log.pruning import Pass, Tally
from ..log.removing import Free
from ..log.selection import Selection
from .vacuum import Vacuum

logger = structlog.get_logger()

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Selections = Callable[[], AsyncIterator[Selection]]
"""One for each pass over a stream. It is called once the end of those passes is fixed."""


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

    def warn(self, reason: str) -> None:
        self.table_bytes = None
        self.warning = f"The tables have not shrunk: prune again later. {reason}"


class Pruner:
    def __init__(
        self, log: Log, selections: Mapping[Stream, Selections], vacuum: Vacuum | None, free: Free
    ) -> None:
        """There is no `vacuum` if there are no tables. `free` is about the log's disk."""
        self._log = log
        self._selections = selections
        self._vacuum = vacuum
        self._free = free
        self._turn = asyncio.Lock()

    async def prune(self, before: datetime, *, dry_run: bool = False) -> Summary:
        """A stream that cannot be pruned holds up no other. `Unavailable` then names it."""
        now = (await self._log.head(next(iter(self._selections)))).now
        before = min(max(before, _EPOCH), now)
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
        log = self._log
        while True:
            end = (await log.head(stream)).seq
            try:
                async for selection in self._selections[stream]():
                    one = Pass(log, selection, before, tally, dry_run=dry_run, free=self._free)
                    await one.run(end)
            except WriteConflict:  # with a prune in another process
                await asyncio.sleep(random.random())
            else:
                return

    async def _shrink_tables(self, summary: Summary) -> None:
        """The log never waits for this, because a full disk may have stopped Postgres."""
        try:
            summary.table_bytes = await self._vacuum.run(self._selections) if self._vacuum else 0
        except Unavailable as error:
            summary.warn(str(error))
            logger.warning("tables not shrunk", reason=str(error))
