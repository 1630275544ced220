"""Prunes one stream: reads it, and in batches records and removes what a selection picks."""

import asyncio
from collections.abc import Collection, Iterable
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import datetime

from ..errors import Invalid
from . import removing
from .log import Log
from .ranges import Ranges
from .selection import Selection, Stored

# Small enough for a record to fit a message, and for a nearly full disk to get room early.
_BATCH_MESSAGES = 10_000
_BATCH_BYTES = 64 * 2**20
_BATCH_NOTED = 200_000
_YIELD_EVERY = 100


@dataclass
class Tally:
    messages: int = 0
    bytes: int = 0

    def add(self, removed: Collection[Stored]) -> None:
        self.messages += len(removed)
        self.bytes += sum(message.size for message in removed)


class Pass:
    """One reading of a stream, up to `end`.

    `run` raises `WriteConflict` if another prune has stored a record meanwhile, since that may
    have removed what this one would have read.
    """

    def __init__(
        self,
        log: Log,
        selection: Selection,
        before: datetime,
        tally: Tally,
        *,
        dry_run: bool,
        free: removing.Free,
    ) -> None:
        assert selection.stream.removals
        self._log = log
        self._selection = selection
        self._stream = selection.stream
        self._removals = selection.stream.removals
        self._before = before
        self._tally = tally
        self._dry_run = dry_run
        self._free = free
        self._last_record = 0
        self._position = 0
        self._old = True
        self._picked: list[Stored] = []
        self._picked_bytes = 0

    async def run(self, end: int) -> None:
        await self._log.require_whole(self._stream)
        await self._recall()
        while await self._fill_batch(end):
            await self._remove_batch()
        await self._remove_batch()

    async def _recall(self) -> None:
        log, stream = self._log, self._stream
        while message := await log.next_on(stream, self._removals, after=self._last_record):
            self._last_record = message.seq
            with suppress(Invalid):
                self._selection.recall(record := stream.read(message).event)
                named = record.removes
                if named and not self._dry_run and await log.holds(stream, named.last):
                    self._tally.add(await removing.finish(log.connection, stream, named))

    async def _fill_batch(self, end: int) -> bool:
        """Whether there is more to read. Each batch has its own read, as a removal may be long."""
        selection = self._selection
        async with aclosing(self._log.between(self._stream, self._position, end)) as messages:
            async for message in messages:
                self._position = message.seq
                self._old = self._old and message.time < self._before
                if not (self._old or selection.undecided):
                    return False
                if message.subject != self._removals:
                    self._pick(selection.consider(message, old=self._old))
                if self._batch_is_full:
                    return True
                if message.seq % _YIELD_EVERY == 0:
                    await asyncio.sleep(0)
        self._pick(selection.conclude())
        return False

    def _pick(self, messages: Iterable[Stored]) -> None:
        for message in messages:
            self._picked.append(message)
            self._picked_bytes += message.size

    @property
    def _batch_is_full(self) -> bool:
        return (
            len(self._picked) >= _BATCH_MESSAGES
            or self._picked_bytes >= _BATCH_BYTES
            or self._selection.noted >= _BATCH_NOTED
        )

    async def _remove_batch(self) -> None:
        if not self._picked:
            return
        await self._log.require_whole(self._stream)  # reading may have found a loss
        sequences = list(Ranges.of(message.seq for message in self._picked))
        record = self._selection.record(before=self._before, sequences=sequences)
        if not self._dry_run:
            expect = self._last_record
            self._last_record = await self._log.append(self._removals, [record], expect=expect)
            await removing.remove(self._log.connection, self._selection, self._picked, self._free)
        self._tally.add(self._picked)
        self._picked, self._picked_bytes = [], 0
