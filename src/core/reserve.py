"""Keeps the last of the log's space for logins, commands, heartbeats and alerts."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from .errors import NoRoom, Unavailable
from .waiting import first_of

MAX_RESERVE = 2**30

_LARGEST_WRITE = 2 * 2**20
_LOOK_SECONDS = 1
_HURRIED_LOOK_SECONDS = 0.05
_STALL_SECONDS = 2
_PATIENCE_SECONDS = 3
_RETRY_SECONDS = 5


class Space(NamedTuple):
    free: int
    total: int

    @property
    def reserve(self) -> int:
        return min(MAX_RESERVE, self.total // 10)


class Store(Protocol):
    """Where the log is kept."""

    name: str
    copies: int
    """How many bytes it may come to hold for each byte of the log."""

    def space(self) -> Space | None:
        """Quick enough for every write. None if no limit is known."""

    async def refresh(self) -> None: ...


Backlog = Callable[[], Awaitable[int]]
"""How many more bytes the store will be given for what has already been accepted."""


class Reserve:
    def __init__(self, store: Store, backlogs: Sequence[Backlog]) -> None:
        self.store = store
        self.measured = self.full = False
        self._backlogs = dict.fromkeys(backlogs, 0)
        self._backlog = 0
        self._stalls_at = math.inf
        self._writing = self._written = 0
        """Bytes that were admitted, and that the last look may have missed."""
        self._hurry, self._looked = asyncio.Event(), asyncio.Event()

    def spare(self) -> float:
        """How many more bytes of log fit before the reserve, with one largest write held back."""
        if (space := self.store.space()) is None:
            return math.inf
        return (space.free - space.reserve - self._backlog) / self.store.copies - _LARGEST_WRITE

    def has_room_again(self) -> bool:
        """It takes more room to start again than to go on, so that refusals do not come and go."""
        space = self.store.space()
        return space is None or self.spare() * self.store.copies >= space.reserve / 4

    async def admit(self, size: int) -> None:
        """Wait until a write is sure to fit, or raise `NoRoom`. Call `release` when it has ended.

        Near the reserve this slows writers to the pace of the looks, which they cannot outrun.
        """
        if not self._fits():
            await self._wait_for_room()
        self._writing += size

    def release(self, size: int) -> None:
        self._writing -= size
        self._written += size

    async def watch(self) -> None:
        while True:
            self._hurry.clear()
            await self._look()
            self._looked.set()
            self._looked = asyncio.Event()
            await asyncio.sleep(_HURRIED_LOOK_SECONDS)
            await first_of(self._hurry.wait(), seconds=_LOOK_SECONDS)

    def _fits(self) -> bool:
        if self.full and not self.has_room_again():
            raise NoRoom(
                f"{self.store.name} is nearly full, so states, reports and signals are refused "
                "until an operator frees space",
                _RETRY_SECONDS,
            )
        return self.spare() >= self._writing + self._written

    async def _wait_for_room(self) -> None:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                while not self._fits():
                    self._hurry.set()
                    await self._looked.wait()
        except TimeoutError:
            raise Unavailable("Space is short, and earlier writes are not done yet") from None

    async def _look(self) -> None:
        written, before = self._written, self._backlog
        with suppress(Unavailable):  # a disk can be measured without NATS
            await self.store.refresh()
            if self.store.space():
                for backlog in self._backlogs:
                    self._backlogs[backlog] = await backlog()
            self._written -= written
            self.measured = True
        self._backlog = sum(self._backlogs.values())

        # A backlog is an upper bound, so one that is being worked off is waited for.
        if (spare := self.spare()) >= 0 or self._backlog < before or self._stalls_at == math.inf:
            self._stalls_at = math.inf if spare >= 0 else time.monotonic() + _STALL_SECONDS
        if spare + self._backlog / self.store.copies < 0 or time.monotonic() > self._stalls_at:
            self.full = True
        elif self.has_room_again():
            self.full = False
