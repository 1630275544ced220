"""Waiting for conditions. A time-out says what was last seen."""

import asyncio
import inspect
import time

import httpx

PASSING = (AssertionError, httpx.TransportError)


def _pause(deadline, seconds):
    """Longer as the wait goes on, because each look takes time from what is awaited."""
    return min(0.02 + (time.monotonic() - deadline + seconds) / 8, 0.25)


def eventually(check, seconds=20):
    """The first truthy result of `check`. Failed assertions count as not yet."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if result := check():
                return result
        except PASSING as error:
            result = error
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        time.sleep(_pause(deadline, seconds))


async def soon(check, seconds=20):
    """`eventually`, for tests on an event loop. `check` may be async."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            result = check()
            if result := await result if inspect.isawaitable(result) else result:
                return result
        except PASSING as error:
            result = error
        assert time.monotonic() < deadline, f"still {result!r} after {seconds} s"
        await asyncio.sleep(_pause(deadline, seconds))
