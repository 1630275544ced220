"""The time, in a form that tests can replace."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    wall: Callable[[], float] = time.time
    """For comparing with the exchange's times."""
    steady: Callable[[], float] = time.monotonic
    """For durations."""
