"""Work that anyone can ask for: in order for each sender, side by side for all, and bounded."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, Self, TypeVar

import structlog

from ...core.errors import LogUnavailable

logger = structlog.get_logger()

T = TypeVar("T")

_MAX_BYTES = 128 * 2**20
_MAX_BYTES_OF_ONE = 4 * 2**20
_OVERHEAD = 4096  # so one sender has at most a thousand waiting


@dataclass
class _Lane(Generic[T]):
    waiting: deque[tuple[T, int]] = field(default_factory=deque)
    size: int = 0


class Lanes(Generic[T]):
    """A flood overflows its own sender's lane, and is dropped there."""

    def __init__(self, work: Callable[[T], Awaitable[None]], on_drop: Callable[[], None]) -> None:
        self._work = work
        self._on_drop = on_drop
        self._lanes: dict[Hashable, _Lane[T]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()

    def add(self, sender: Hashable, item: T, size: int) -> None:
        size += _OVERHEAD
        lane = self._lanes.get(sender)
        if self._size + size > _MAX_BYTES or (lane and lane.size + size > _MAX_BYTES_OF_ONE):
            self._on_drop()
            return
        if lane is None:
            lane = self._lanes[sender] = _Lane()
            self._tasks.add(task := asyncio.create_task(self._drain(sender, lane)))
            task.add_done_callback(self._tasks.discard)
        lane.waiting.append((item, size))
        lane.size += size
        self._size += size

    async def _drain(self, sender: Hashable, lane: _Lane[T]) -> None:
        while lane.waiting:
            item, size = lane.waiting.popleft()
            try:
                with suppress(LogUnavailable):  # there is no way to answer
                    await self._work(item)
            except Exception:
                logger.exception("a request over NATS failed")
            lane.size -= size
            self._size -= size
            await asyncio.sleep(0)  # refusing may await nothing
        del self._lanes[sender]
