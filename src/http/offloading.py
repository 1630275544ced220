"""Work on a large body is done in a thread, so that other requests are answered meanwhile."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

LARGE_BYTES = 32 * 1024

T = TypeVar("T")

# Just one, because the event loop has to share the interpreter with each.
_THREAD = ThreadPoolExecutor(1, "large-bodies")


async def in_thread_if_large(body: bytes, work: Callable[[], T]) -> T:
    if len(body) < LARGE_BYTES:
        return work()
    return await asyncio.get_running_loop().run_in_executor(_THREAD, work)
