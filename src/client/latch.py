"""A flag that any thread may set, and that threads and coroutines alike can wait for."""

import asyncio
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress


class Latch:
    def __init__(self) -> None:
        self._set = False
        self._waiters: set[Callable[[], None]] = set()

    def is_set(self) -> bool:
        return self._set

    def set(self) -> None:
        self._set = True
        for wake in self._waiters.copy():
            wake()

    def clear(self) -> None:
        self._set = False


def wait_for_any(*latches: Latch, seconds: float | None = None) -> None:
    woken = threading.Event()
    with _watching(latches, woken.set):
        woken.wait(seconds)


async def await_any(*latches: Latch, seconds: float | None = None) -> None:
    loop, woken = asyncio.get_running_loop(), asyncio.Event()

    def wake() -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(woken.set)

    with _watching(latches, wake), suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await woken.wait()


@contextmanager
def _watching(latches: Sequence[Latch], wake: Callable[[], None]) -> Iterator[None]:
    for latch in latches:
        latch._waiters.add(wake)
        if latch.is_set():
            wake()
    try:
        yield
    finally:
        for latch in latches:
            latch._waiters.discard(wake)
