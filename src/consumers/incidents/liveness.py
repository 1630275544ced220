"""Tells a loop that waits for work from one that fails, or is stuck."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Liveness:
    def __init__(self) -> None:
        self._until = -math.inf

    @property
    def works(self) -> bool:
        """Its latest turn succeeded, and the present one is not overdue."""
        return time.monotonic() < self._until

    @contextmanager
    def turn(self, seconds: float) -> Iterator[None]:
        self._until = min(self._until, time.monotonic() + seconds)
        try:
            yield
        except BaseException:
            self._until = -math.inf
            raise
        self._until = math.inf
