"""A position that others can wait on."""

import asyncio
from collections.abc import Callable


class Progress:
    def __init__(self) -> None:
        self.position = 0
        self._moved = asyncio.Event()

    def move(self, position: int) -> None:
        self.position = position
        self._moved.set()
        self._moved = asyncio.Event()

    async def until(self, reached: Callable[[int], bool]) -> None:
        while not reached(self.position):
            await self._moved.wait()

    async def moved_from(self, position: int) -> int:
        await self.until(lambda now: now != position)
        return self.position
