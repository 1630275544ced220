"""State folded into memory, for what must be known without the database."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Generic, TypeVar

from ..errors import Invalid, Unavailable, UnknownEvent
from ..log.events import Message, Recorded, Stream
from ..log.log import Log
from ..log.ranges import Ranges
from ..log.reader import Batch
from ..waiting import first_of
from .progress import Progress

S = TypeVar("S")

CATCH_UP_SECONDS = 5

_STALL_SECONDS = 0.5


class Follower(ABC):
    """Reads a stream from its start, and keeps up with it. Subclasses say what they keep."""

    stream: Stream
    only: str | None = None
    """A subject, with wildcards, if the rest of the stream is of no interest."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._origin = ""
        self._progress = Progress()
        self._stopped: UnknownEvent | None = None
        self._fetching = asyncio.Lock()

    @abstractmethod
    def note(self, recorded: Recorded[Any]) -> None: ...

    @abstractmethod
    def clear(self) -> None: ...

    @property
    def position(self) -> int:
        return self._progress.position

    async def moved_from(self, position: int) -> None:
        await self._progress.moved_from(position)

    async def catch_up(self) -> None:
        head = await self._log.head(self.stream)
        end = head.seq
        if self.only:
            end = last.seq if (last := await self._log.last_on(self.stream, self.only)) else 0

        def settled(at: int) -> bool:
            return bool(self._stopped) or (self._origin == head.origin and at >= end)

        try:
            async with asyncio.timeout(CATCH_UP_SECONDS):
                while not settled(self.position):
                    try:
                        async with asyncio.timeout(_STALL_SECONDS):
                            await self._progress.until(settled)
                    except TimeoutError:
                        await self._fetch(head.origin, end)
        except TimeoutError:
            raise Unavailable(f"Still catching up with the {self.stream.domain} stream") from None
        if self._stopped:
            raise Unavailable(str(self._stopped))
        await self._log.require_open(self.stream)

    async def follow(self) -> None:
        known = self.position
        head = await self._log.head(self.stream)
        if not head.holds(self._origin, known):
            if known:
                self._log.integrity.doubt(self.stream)
            self.clear()
            self._origin = head.origin
            self._progress.move(0)
        subjects = [self.only] if self.only else []
        async with self._log.read(
            self.stream, head, after=self.position, subjects=subjects
        ) as read:
            async for batch in read:
                self._advance(batch.after(self.position))

    async def _fetch(self, origin: str, end: int) -> None:
        """Go by the stream's leader. A read whose server has died takes seconds to move."""
        async with self._fetching:
            while origin == self._origin and (at := self.position) < end:
                message = await self._log.next_on(self.stream, self.only or ">", after=at)
                if message is None or (self._origin, self.position) != (origin, at):
                    return
                if not self.only and not self.stream.samples_per_subject:
                    skipped = Ranges([(at + 1, message.seq - 1)])
                    self._log.integrity.note_gaps(self.stream, origin, skipped)
                try:
                    self._advance(Batch([message], message.seq))
                except UnknownEvent:
                    return

    def _advance(self, batch: Batch) -> None:
        for message in batch.messages:
            try:
                self._take(message)
            except UnknownEvent as unknown:
                self._stopped = unknown
                self._progress.move(message.seq - 1)
                raise
        self._stopped = None
        self._progress.move(batch.position)

    def _take(self, message: Message) -> None:
        with suppress(Invalid):  # the stream's projectors list it
            self.note(self.stream.read(message))


class Memory(Follower, Generic[S]):
    """The state of every subject of one stream. Subclasses say how an event changes it."""

    initial: S

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._states: dict[str, tuple[S, int]] = {}

    @abstractmethod
    def evolve(self, state: S, recorded: Recorded[Any]) -> S: ...

    def known(self, subject: str) -> tuple[S, int]:
        """The subject's state so far, and the sequence of its latest event."""
        return self._states.get(subject) or (self.initial, 0)

    def all(self) -> Iterator[tuple[str, S]]:
        """Each subject with its state so far."""
        return ((subject, state) for subject, (state, _) in self._states.items())

    async def load(self, subject: str) -> tuple[S, int]:
        """The subject's state, with everything that the log holds now."""
        await self.catch_up()
        return self.known(subject)

    def note(self, recorded: Recorded[Any]) -> None:
        state, _ = self.known(recorded.subject)
        self._states[recorded.subject] = (self.evolve(state, recorded), recorded.seq)

    def clear(self) -> None:
        self._states.clear()

    def _take(self, message: Message) -> None:
        try:
            self.note(self.stream.read(message))
        except Invalid:  # it changes nothing, but the next append must expect it
            self._states[message.subject] = (self.known(message.subject)[0], message.seq)


class ChangeWaiter:
    """Notes where some followers are, so that nothing is missed between a look and a wait."""

    def __init__(self, *followers: Follower) -> None:
        self._seen = {follower: follower.position for follower in followers}

    async def wait(self, within: float | None = None) -> None:
        """Wait until one of them has read on, or the time is up."""
        await first_of(*(each.moved_from(at) for each, at in self._seen.items()), seconds=within)
