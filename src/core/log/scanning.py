"""Has NATS read every message of a stream, which is when it compares their checksums.

It says nothing of one that fails, and goes on counting it.
"""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import aclosing

from .events import Stream
from .log import Head, Log
from .ranges import Range, Ranges
from .reader import Batch

_SMALL_MESSAGES = 20_000
_SMALL_BYTES = 128 * 2**20
_COUNTS = 3


def is_small(head: Head) -> bool:
    """Whether a scan takes a moment only."""
    return head.messages <= _SMALL_MESSAGES and head.size <= _SMALL_BYTES


async def absent(log: Log, stream: Stream, head: Head, *, gently: bool = False) -> Ranges:
    """The sequences up to `head` at which nothing can be read."""
    gaps: list[Range] = []
    last = 0
    if head.messages:
        async with aclosing(_batches(log, stream, head, 0, gently)) as batches:
            async for batch in batches:
                for message in batch.messages:
                    if message.seq > last + 1:
                        gaps.append((last + 1, message.seq - 1))
                    last = message.seq
    return Ranges([*gaps, (last + 1, head.seq)])


async def has_unreadable_samples(log: Log, stream: Stream) -> bool:
    """Gaps are usual here, so this counts. Removals meanwhile can spoil a count, but not three."""
    limit = stream.samples_per_subject or 1
    for _ in range(_COUNTS):
        counts, after = Counter[int](), 0
        for _ in range(2):  # the second stretch is short, and has what took the first's places
            head = await log.head(stream)
            if head.messages and head.seq > after:
                gently = not (after or is_small(head))
                async with aclosing(_batches(log, stream, head, after, gently)) as batches:
                    async for batch in batches:
                        counts.update(hash(message.subject) for message in batch.messages)
            after = head.seq
        if sum(min(count, limit) for count in counts.values()) >= head.messages:
            return False
    return True


async def _batches(
    log: Log, stream: Stream, head: Head, after: int, gently: bool
) -> AsyncGenerator[Batch]:
    """If `gently`, it rests for as long as it works."""
    async with log.unchecked().read(stream, head, after=after, headers_only=True) as read:
        began = time.monotonic()
        async for batch in read:
            yield batch.until(head.seq)
            if batch.position >= head.seq:
                return
            await asyncio.sleep(min(time.monotonic() - began, 1) if gently else 0)
            began = time.monotonic()
