"""Removes messages from a stream, in few operations and never under a backup."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from .connection import Connection, NatsRefused, NoAnswer
from .events import Stream
from .ranges import Ranges
from .selection import Selection, Stored

Free = Callable[[], float]
"""Gives the room on a disk, or infinity if that is not known."""

_WHO_IS_COPYING = "botplane.copying.who"
_WHO_IS_REMOVING = "botplane.removing.who"
_LOOK_SECONDS = 0.2
_PATIENCE_SECONDS = 60
_BLOCK_BYTES = 8 * 2**20
_STRETCH_BYTES = 2 * 2**20


@asynccontextmanager
async def no_removals(connection: Connection) -> AsyncIterator[None]:
    """For a backup, whose snapshots would lack whatever is removed while they are read.

    Neither side takes a lease, because both must work on a full disk.
    """
    async with _announcing(connection, _WHO_IS_COPYING):
        await _until_nobody(connection, _WHO_IS_REMOVING)
        yield


@asynccontextmanager
async def _no_backup(connection: Connection) -> AsyncIterator[None]:
    """Each side announces itself before it looks for the other, and this one gives way."""
    while True:
        async with _announcing(connection, _WHO_IS_REMOVING):
            if not await _anybody(connection, _WHO_IS_COPYING):
                yield
                return
        await _until_nobody(connection, _WHO_IS_COPYING)


def _announcing(connection: Connection, subject: str) -> AbstractAsyncContextManager[object]:
    async def here(_: bytes) -> bytes:
        return b"here"

    return connection.answering(subject, here)


async def _anybody(connection: Connection, subject: str) -> bool:
    try:
        return bool(await connection.ask(subject, b"", 1))
    except NoAnswer:  # somebody listens, and is busy
        return True


async def _until_nobody(connection: Connection, subject: str) -> None:
    while await _anybody(connection, subject):
        await asyncio.sleep(_LOOK_SECONDS)


async def remove(
    connection: Connection, selection: Selection, picked: Iterable[Stored], free: Free
) -> None:
    """The message with the highest sequence goes last, so it tells whether all have gone.

    NATS syncs once for a purge, however much that removes. But only a single delete has it shrink
    a block file at once, so each stretch ends with one, if there is room for the file's new copy.
    """
    stream, first_kept = selection.stream, dict[str | None, int]()
    for kept in sorted(selection.kept(), reverse=True):
        first_kept[selection.scope(kept.subject)] = kept.seq
    async with _no_backup(connection):
        for stretch in _stretches(sorted(picked)):
            purgeable = stretch[:-1] if free() > _BLOCK_BYTES else stretch
            scopes: dict[int, str] = {}
            for message in purgeable:
                scope = selection.scope(message.subject)
                if scope and message.seq < first_kept.get(scope, math.inf):
                    scopes[message.seq] = scope
            last_in = {scope: seq for seq, scope in scopes.items()}
            for seq, _, _ in stretch:
                if seq not in scopes:
                    await _delete(connection, stream, seq)
                elif seq == last_in[scopes[seq]]:
                    purge = f"STREAM.PURGE.{stream.name}"
                    await connection.api(purge, _PATIENCE_SECONDS, filter=scopes[seq], seq=seq + 1)


async def finish(connection: Connection, stream: Stream, sequences: Ranges) -> list[Stored]:
    """Remove what is left of a removal that was cut short, and return that."""
    left = []
    async with _no_backup(connection):
        for seq in sequences.each():
            if message := await connection.message(stream.name, seq=seq):
                left.append(Stored.of(message))
                await _delete(connection, stream, seq)
    return left


def _stretches(messages: Sequence[Stored]) -> Iterator[Sequence[Stored]]:
    start = size = 0
    for end, message in enumerate(messages, 1):
        size += message.size
        if size >= _STRETCH_BYTES or end == len(messages):
            yield messages[start:end]
            start, size = end, 0


async def _delete(connection: Connection, stream: Stream, seq: int) -> None:
    try:
        call = f"STREAM.MSG.DELETE.{stream.name}"
        await connection.api(call, _PATIENCE_SECONDS, seq=seq, no_erase=True)
    except NatsRefused:
        if await connection.message(stream.name, seq=seq):  # or another prune got there first
            raise
