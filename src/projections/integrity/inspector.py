"""Keeps looking at every stream, in every process, so that none acts on a damaged log unawares."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from ...core.errors import Unavailable
from ...core.log import scanning
from ...core.log.connection import NO_SUCH_STREAM, NatsRefused
from ...core.log.damage import Damaged, Integrity, Loss, LostEvent
from ...core.log.declaring import declare
from ...core.log.events import Stream
from ...core.log.log import Head, Log
from ...core.log.marks import MARKS_SUBJECT, Mark, Marks, shared_marks
from ...core.log.ranges import Ranges
from ...core.projecting.evidence import Evidence
from ...core.waiting import within
from .inspection import Inspection

LOOK_SECONDS = 2

_WAIT_SECONDS = 5


class MarksFile(Protocol):
    """A copy of the marks outside NATS, which is not put back when its store is."""

    def marks(self) -> Marks: ...

    def keep_marks(self, marks: Marks) -> None: ...


class Inspector(Integrity):
    def __init__(
        self,
        log: Log,
        evidence: Evidence,
        revocations: Mapping[Stream, Collection[str]],
        file: MarksFile | None,
    ) -> None:
        """`revocations` are the types of event that take something away."""
        super().__init__()
        self.inspections = {
            stream: Inspection(log, stream, evidence, revocations.get(stream, ()))
            for stream in log.streams
        }
        self._log = log
        self._file = file
        self._filed = file.marks() if file else Marks()
        self._shared = Marks()
        self._shared_on = ""

    async def loss_of(self, stream: Stream, *, by_tables: bool = False) -> Loss | None:
        inspection = self.inspections.get(stream)
        if inspection is None or stream.samples_per_subject:
            return None
        if by_tables:
            await self.look(stream, by_tables=True)
        while not inspection.is_current:
            try:
                await within(_WAIT_SECONDS, self._look_if_due(inspection))
            except TimeoutError:
                raise Unavailable(f"Still checking the {stream.domain} stream") from None
        return inspection.loss

    async def revocations_lost(self, stream: Stream) -> Sequence[LostEvent]:
        if (loss := await self.loss_of(stream)) is None:
            return ()
        if not (remembered := self.inspections[stream].remembered).complete:
            raise Damaged(loss)
        return remembered.wanted

    async def require_all_whole(self) -> None:
        if losses := [loss for stream in self.inspections if (loss := await self.loss_of(stream))]:
            raise Damaged(*losses)

    def note_gaps(self, stream: Stream, origin: str, gaps: Ranges) -> None:
        if gaps and (inspection := self.inspections.get(stream)):
            inspection.note_gaps(origin, gaps)

    def doubt(self, stream: Stream) -> None:
        if inspection := self.inspections.get(stream):
            inspection.doubt()

    async def look(self, stream: Stream, *, by_tables: bool = False, scan: bool = False) -> Head:
        async with (inspection := self.inspections[stream]).turn:
            return await self._look(inspection, by_tables=by_tables, scan=scan)

    async def _look_if_due(self, inspection: Inspection) -> None:
        async with inspection.turn:
            if not inspection.is_current:
                await self._look(inspection)

    async def _look(self, inspection: Inspection, **how: bool) -> Head:
        stream = inspection.stream
        try:
            head = await inspection.look(self._stored, **how)
        except NatsRefused as refusal:
            if refusal.code != NO_SUCH_STREAM:
                raise
            await declare(self._log.connection, stream, self._log.replicas)
            head = await inspection.look(self._stored, **how)
        if inspection.loss and not stream.samples_per_subject:
            self.losses[stream] = inspection.loss
        else:
            self.losses.pop(stream, None)
        return head

    async def watch(self, stream: Stream) -> None:
        while True:
            told = stream.domain in self._shared.damaged
            await self.look(stream, scan=told and not self.inspections[stream].scanned)
            await asyncio.sleep(LOOK_SECONDS)

    async def scan_large_streams(self) -> None:
        """Once, at leisure. A small one is scanned by the first look at it."""
        for stream, inspection in self.inspections.items():
            await self.loss_of(stream)
            if not (inspection.scanned or stream.samples_per_subject):
                await self.scan(stream, gently=True)

    async def scan(self, stream: Stream, *, gently: bool = False) -> None:
        """The next look goes by what this finds. Meanwhile the stream stays in use."""
        head, inspection = await self.look(stream), self.inspections[stream]
        gaps = await scanning.absent(self._log, stream, head, gently=gently)
        inspection.scanned = True
        self.note_gaps(stream, head.origin, gaps)

    async def keep_marks(self, *, writing: bool) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            await (self.save_marks() if writing else self._read_shared())

    async def mark_ends(self) -> None:
        """For a stop: the marks are then exact."""
        await asyncio.gather(*map(self.look, self.inspections))
        await self.save_marks()

    async def save_marks(self) -> None:
        """A stream that has not been looked at yet keeps the marks that it has."""
        inspections = self.inspections.values()
        if not all(inspection.is_current for inspection in inspections):
            return
        marks = Marks(
            ends={each.stream.domain: each.mark for each in inspections if each.mark},
            damaged=sorted(stream.domain for stream in self.losses),
        )
        if self._file and marks != self._filed:
            await asyncio.to_thread(self._file.keep_marks, marks)
            self._filed = marks
        if marks != self._shared:
            await self._log.publish(MARKS_SUBJECT, marks.encode())
            self._shared = marks

    async def _stored(self, stream: Stream) -> list[Mark]:
        if self._shared_on != self._log.connection.id:
            await self._read_shared()
        stores = (self._filed.ends, self._shared.ends)
        return [ends[stream.domain] for ends in stores if stream.domain in ends]

    async def _read_shared(self) -> None:
        connection = self._log.connection.id
        self._shared, self._shared_on = await shared_marks(self._log.connection), connection
