"""Follows several streams at once, from a cursor that a client can hand back later."""

import asyncio
import re
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import suppress

from ..errors import Invalid, Unavailable, UnknownEvent
from ..log.events import Stream
from ..log.log import Head, Log
from ..log.reader import Batch
from .journal import Entry, Wanted, expanded

_BATCH = 200
_CURSOR = re.compile(r"\w+:\d{1,19}(,\w+:\d{1,19})*", re.ASCII)


class Tail:
    """Each has readers of its own, which pull, so one that is not read from holds up nothing."""

    def __init__(self, log: Log, heads: Mapping[Stream, Head], positions: dict[str, int]) -> None:
        self._log = log
        self._heads = heads
        self._positions = positions

    @classmethod
    async def open(cls, log: Log, streams: Sequence[Stream], cursor: str | None) -> "Tail":
        """A stream that the cursor does not name is followed from now."""
        if cursor and not _CURSOR.fullmatch(cursor):
            raise Invalid.field("Last-Event-ID", "must be an id from this stream, such as fleet:12")
        given = dict(part.split(":") for part in cursor.split(",")) if cursor else {}
        heads = {stream: await log.head(stream) for stream in streams}
        positions = {}
        for stream, head in heads.items():
            positions[stream.domain] = int(given.get(stream.domain, head.seq))
            if positions[stream.domain] > head.seq:
                raise Invalid.field("Last-Event-ID", f"is ahead of the {stream.domain} stream")
        return cls(log, heads, positions)

    @property
    def cursor(self) -> str:
        return ",".join(f"{domain}:{seq}" for domain, seq in self._positions.items())

    async def entries(self, wanted: Wanted) -> AsyncGenerator[list[tuple[str, Entry]]]:
        """Batches of entries, each with the cursor that resumes after it."""
        arrivals: asyncio.Queue[tuple[Stream, Batch] | Unavailable] = asyncio.Queue(1)
        readers = [asyncio.create_task(self._read(stream, arrivals)) for stream in self._heads]
        try:
            while not isinstance(arrival := await arrivals.get(), Unavailable):
                if entries := self._select(*arrival, wanted):
                    await expanded(self._log, [entry for _, entry in entries])
                    yield entries
            raise arrival
        finally:
            for reader in readers:
                reader.cancel()

    async def _read(
        self, stream: Stream, arrivals: asyncio.Queue[tuple[Stream, Batch] | Unavailable]
    ) -> None:
        after = self._positions[stream.domain]
        try:
            async with self._log.read(
                stream, self._heads[stream], after=after, size=_BATCH
            ) as read:
                async for batch in read:
                    await arrivals.put((stream, batch))
        except Unavailable as error:
            await arrivals.put(error)

    def _select(self, stream: Stream, batch: Batch, wanted: Wanted) -> list[tuple[str, Entry]]:
        entries = []
        for message in batch.messages:
            self._positions[stream.domain] = message.seq
            try:
                with suppress(Invalid):
                    recorded = stream.read(message)
                    if wanted.matches(stream, recorded):
                        entries.append((self.cursor, Entry.of(stream, recorded)))
            except UnknownEvent as unknown:
                raise Unavailable(str(unknown)) from None
        return entries
