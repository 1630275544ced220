"""State folded into memory, for what must be known without the database."""

import asyncio
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, Generic, TypeVar

from ..events.base import Recorded, Stream
from ..events.errors import Invalid, Unavailable, UnknownEvent
from ..events.log import Log
from .progress import Progress

S = TypeVar("S")

CATCH_UP_SECONDS = 5


class Memory(ABC, Generic[S]):
    """The state of every subject of one stream. Subclasses say how an event changes it."""

    stream: Stream
    initial: S

    def __init__(self, log: Log) -> None:
        self._log = log
        self._origin = ""
        self._progress = Progress()
        self._states: dict[str, tuple[S, int]] = {}
        self._stopped: UnknownEvent | None = None

    @abstractmethod
    def evolve(self, state: S, recorded: Recorded[Any]) -> S: ...

    def clear(self) -> None:
        self._states.clear()

    @property
    def position(self) -> int:
        return self._progress.position

    async def moved_from(self, position: int) -> None:
        await self._progress.moved_from(position)

    def known(self, subject: str) -> tuple[S, int]:
        """The subject's state so far, and the sequence of its latest event."""
        return self._states.get(subject) or (self.initial, 0)

    async def load(self, subject: str) -> tuple[S, int]:
        """The subject's state, with everything that the log holds now."""
        await self.catch_up()
        return self.known(subject)

    async def catch_up(self) -> None:
        head = await self._log.head(self.stream)
        with suppress(TimeoutError):
            async with asyncio.timeout(CATCH_UP_SECONDS):
                await self._progress.until(
                    lambda at: (
                        bool(self._stopped) or (self._origin == head.origin and at >= head.seq)
                    )
                )
            if self._stopped:
                raise Unavailable(str(self._stopped))
            return
        raise Unavailable(f"Still catching up with the {self.stream.domain} stream")

    async def follow(self) -> None:
        head = await self._log.head(self.stream)
        if not head.holds(self._origin, self._progress.position):
            self.clear()
            self._origin = head.origin
            self._progress.move(0)
        async with self._log.read(self.stream, head, after=self._progress.position) as batches:
            async for batch in batches:
                for message in batch.messages:
                    state, _ = self.known(message.subject)
                    try:
                        state = self.evolve(state, self.stream.read(message))
                    except Invalid:
                        pass  # the stream's projectors list it
                    except UnknownEvent as unknown:
                        self._stopped = unknown
                        self._progress.move(message.seq - 1)
                        raise
                    self._states[message.subject] = (state, message.seq)
                self._stopped = None
                self._progress.move(batch.position)
