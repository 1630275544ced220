"""Ways of waiting that asyncio lacks."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")


async def first_of(*waits: Awaitable[object], seconds: float | None = None) -> None:
    """Wait until one of them ends or the time is up, and cancel the others."""
    tasks = [asyncio.ensure_future(each) for each in waits]
    try:
        await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


async def within(seconds: float, work: Awaitable[T]) -> T:
    """Late work is left to end by itself, since cancelling a query waits for the server."""
    task = asyncio.ensure_future(work)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    if not (await asyncio.wait([task], timeout=seconds))[0]:
        raise TimeoutError
    return task.result()


async def each_of(
    items: Iterable[T], work: Callable[[T], Awaitable[object]], *, at_once: int
) -> None:
    """Work on every item, so many at a time. A failure is raised once all work has ended."""
    waiting = iter(items)

    async def take_turns() -> None:
        for item in waiting:
            await work(item)

    for result in await asyncio.gather(
        *(take_turns() for _ in range(at_once)), return_exceptions=True
    ):
        if isinstance(result, BaseException):
            raise result
