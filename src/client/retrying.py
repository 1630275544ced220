"""Trying again, and saying what is wrong once rather than at every try."""

import asyncio
import logging
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from .errors import Unavailable

logger = logging.getLogger("botplane.client")

T = TypeVar("T")

FIRST_PAUSE = 0.2
LONGEST_PAUSE = 5.0


def steady() -> float:
    """Seconds that never jump, and where the system allows, go on while it is suspended."""
    clock = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if clock is None else time.clock_gettime(clock)


class Retrier:
    """The failures of one activity since it last worked."""

    def __init__(self, bot_id: str, activity: str, longest_pause: float = LONGEST_PAUSE) -> None:
        self._longest_pause = longest_pause
        self._subject = f"{bot_id}: {activity}"
        self._said: set[object] = set()
        self._pause = FIRST_PAUSE
        self.last = "no answer"

    def note(self, error: Exception) -> float:
        """Returns how long to wait before the next try."""
        self.last = str(error)
        if (kind := getattr(error, "status", type(error))) not in self._said:
            self._said.add(kind)
            if isinstance(error, Unavailable):
                logger.warning("%s: botplane is unavailable (%s)", self._subject, error)
            else:
                logger.error("%s: %s", self._subject, error)
        pause, self._pause = self._pause, min(self._pause * 2, self._longest_pause)
        return max(random.uniform(pause / 2, pause), getattr(error, "retry_after", 0))

    def over(self) -> None:
        if self._said:
            logger.info("%s: working again", self._subject)
        self._said.clear()
        self._pause, self.last = FIRST_PAUSE, "no answer"

    async def outlast(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Repeat `attempt` for as long as botplane is unavailable."""
        while True:
            try:
                result = await attempt()
            except Unavailable as error:
                await asyncio.sleep(self.note(error))
            else:
                self.over()
                return result
