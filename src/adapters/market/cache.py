"""Values that are loaded once, however many ask, and kept while they are fresh."""

import asyncio
import math
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

from .errors import provider_error

V = TypeVar("V")

Loading: TypeAlias = Coroutine[Any, Any, tuple[V, float]]
"""Gives a value, and the seconds that it is good for from when the loading began."""


@dataclass
class Entry(Generic[V]):
    task: asyncio.Task[tuple[V, float]]
    began: float

    @property
    def expires(self) -> float:
        if not self.task.done():
            return math.inf
        if self.task.cancelled() or self.task.exception():
            return -math.inf
        return self.began + self.task.result()[1]

    async def value(self) -> V:
        if not self.task.done():
            await asyncio.wait([self.task])  # unlike a plain await, passes no cancellation on
        if self.task.cancelled():
            raise provider_error("The connection to the exchange was closed")
        return self.task.result()[0]


class Cache(Generic[V]):
    def __init__(self, now: Callable[[], float], size: int = 1) -> None:
        self._now = now
        self._size = size
        self._entries: dict[str, Entry[V]] = {}
        self._running: set[asyncio.Task[tuple[V, float]]] = set()

    def __contains__(self, key: str) -> bool:
        return key in self._entries and self._now() < self._entries[key].expires

    def get(self, key: str, load: Callable[[], Loading[V]]) -> Entry[V]:
        """The fresh or loading entry, else a new one. `load` is called before this returns."""
        if key in self:
            entry = self._entries.pop(key)
        else:
            entry = Entry(asyncio.create_task(load()), self._now())
            self._running.add(entry.task)
            entry.task.add_done_callback(partial(self._ended, key, entry))
            self.forget(key)
        self._entries[key] = entry
        if len(self._entries) > self._size:
            self.forget(next(iter(self._entries)))  # the one unused for longest
        return entry

    def forget(self, key: str) -> None:
        self._entries.pop(key, None)

    async def close(self) -> None:
        self._entries.clear()
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _ended(self, key: str, entry: Entry[V], task: asyncio.Task[tuple[V, float]]) -> None:
        self._running.discard(task)
        if (task.cancelled() or task.exception()) and self._entries.get(key) is entry:
            self.forget(key)
