"""Works out what one stream has lost."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Sequence
from datetime import datetime

from ...core.log import scanning
from ...core.log.damage import Loss
from ...core.log.events import Stream
from ...core.log.log import Head, Log
from ...core.log.marks import Mark, lost_tail
from ...core.log.ranges import Ranges
from ...core.projecting.database import DatabaseUnavailable
from ...core.projecting.evidence import Evidence, Remembered
from ...core.waiting import within
from .excuses import Removals, accepted_holes

_TABLES_SECONDS = 2
_SECOND_LOOK_SECONDS = 0.5


class Inspection:
    """Holes show in the stream itself. A lost tail shows against marks, ours and the tables'."""

    def __init__(
        self, log: Log, stream: Stream, evidence: Evidence, revocations: Collection[str]
    ) -> None:
        self.stream = stream
        self.loss: Loss | None = None
        self.remembered = Remembered()
        self.mark: Mark | None = None
        """The stream's end. While its tail is lost, the former end."""
        self.former_end: Mark | None = None
        """The furthest mark from before the present connection, or from before a loss on it."""
        self.accepted = Ranges()
        self.scanned = False
        self.turn = asyncio.Lock()
        self._log = log
        self._evidence = evidence
        self._revocations = revocations
        self._origin = ""
        self._removals = Removals(log, stream)
        self._gaps = Ranges()
        """Seen by readers. They count until the origin changes, as our state may lack them."""
        self._doubts = 0
        self._looked: tuple[str, int] | None = None
        """On which connection, and after how many doubts."""
        self._by_tables: list[Mark] | None = None
        self._asked_about: Loss | None = None

    @property
    def is_current(self) -> bool:
        return self._looked == (self._log.connection.id, self._doubts)

    @property
    def removed(self) -> Ranges:
        return self._removals.sequences

    def doubt(self) -> None:
        self._doubts += 1

    def note_gaps(self, origin: str, gaps: Ranges) -> None:
        if origin != self._origin:
            self.scanned = False  # the look that meets this origin finds them
            self.doubt()
        elif unexplained := gaps - self.removed - self.accepted - self._gaps:
            self._gaps |= unexplained
            self.doubt()

    async def look(
        self,
        stored: Callable[[Stream], Awaitable[Sequence[Mark]]],
        *,
        by_tables: bool = False,
        scan: bool = False,
    ) -> Head:
        """Call it with `turn` held. With `by_tables`, it raises if Postgres is away."""
        looked = self._log.connection.id, self._doubts
        is_new = self._looked is None or self._looked[0] != looked[0]
        marks = {*await stored(self.stream), *filter(None, [self.mark])}
        head = await self._ask_tables(needed=by_tables, again=by_tables or is_new)
        marks.update(self._by_tables or ())
        if head.origin != self._origin:
            self.accepted = await accepted_holes(self._log, self.stream, head)
            self._removals, self._gaps = Removals(self._log, self.stream), Ranges()
            self._origin, self.scanned = head.origin, False
        tails = await self._tails(head, marks)
        if tails and not (self.loss and self.loss.tail):
            await asyncio.sleep(_SECOND_LOOK_SECONDS)  # a cluster's new leader may be behind
            tails = await self._tails(head := await self._log.head(self.stream), marks)
        holes = await self._holes(head, scan, scan_if_small=is_new or not self.scanned)
        tail = Ranges(part for lost in tails.values() for part in lost)
        if is_new or (tails and not self.loss):
            self.former_end = _furthest([mark for mark in marks if not mark.is_void(head)])
        if tails:
            self.mark = _furthest(tails)
        elif head.messages and not head.being_rewritten:
            self.mark = Mark.of(head)
        elif self.mark and self.mark.is_void(head):
            self.mark = None
        loss = Loss(self.stream, holes, tail) if holes or tail or head.being_rewritten else None
        await self._recall(loss, max((mark.time for mark in tails), default=head.now), by_tables)
        self.loss, self._looked = loss, looked
        return head

    async def _ask_tables(self, *, needed: bool, again: bool) -> Head:
        """Gives a head that is no older than what they said."""
        if self.stream.samples_per_subject or not (again or self._by_tables is None):
            return await self._log.head(self.stream)
        if self.is_current and not needed and self._by_tables is None:
            return await self._log.head(self.stream)  # a projector will ask, once they are back
        try:
            last = await within(_TABLES_SECONDS, self._evidence.last_seen(self.stream))
            others = await within(_TABLES_SECONDS, self._evidence.checkpoints(self.stream))
        except (DatabaseUnavailable, TimeoutError) as error:
            if needed:
                raise _as_outage(error) from None
            return await self._log.head(self.stream)
        head = await self._log.head(self.stream)
        self._by_tables = [last] if last else []
        for origin, position in others:
            if origin == head.origin and position > max(head.seq, last.seq if last else 0):
                self._by_tables.append(Mark(origin=origin, seq=position, time=head.last_time))
        return head

    async def _tails(self, head: Head, marks: Collection[Mark]) -> dict[Mark, Ranges]:
        found = {mark: await lost_tail(self._log, self.stream, head, mark) for mark in marks}
        return {mark: lost for mark, tail in found.items() if (lost := tail - self.accepted)}

    async def _holes(self, head: Head, scan: bool, *, scan_if_small: bool) -> Ranges:
        if self.stream.samples_per_subject:
            return Ranges()
        scan |= scan_if_small and scanning.is_small(head)
        if not scan and head.seq > head.messages:
            await self._removals.catch_up()
            known = self.removed.count + (self.accepted | self._gaps).count
            scan = head.seq - head.messages > known
        if scan:
            self._gaps |= await scanning.absent(self._log, self.stream, head)
            self.scanned = True
        if gaps := self._gaps:
            await self._removals.catch_up()  # after the gaps were seen, as it is recorded before
            self._gaps = self._gaps - self.removed - self.accepted
        return gaps - self.removed - self.accepted

    async def _recall(self, loss: Loss | None, until: datetime, needed: bool) -> None:
        if loss == self._asked_about and (self.remembered.complete or not needed):
            return
        if loss != self._asked_about:
            self.remembered = Remembered()
        try:
            if loss and not self.stream.samples_per_subject:
                asking = self._evidence.remembered(loss, until, self._revocations)
                self.remembered = await (asking if needed else within(_TABLES_SECONDS, asking))
            self._asked_about = loss
        except (DatabaseUnavailable, TimeoutError) as error:
            if needed:
                raise _as_outage(error) from None


def _furthest(marks: Collection[Mark]) -> Mark | None:
    return max(marks, key=lambda mark: (mark.seq, mark.time), default=None)


def _as_outage(error: Exception) -> DatabaseUnavailable:
    if isinstance(error, DatabaseUnavailable):
        return error
    return DatabaseUnavailable("it did not answer in time")
