"""Folds messages into a projection's real tables, in batches of the test's choosing."""

import asyncio
from contextlib import contextmanager

from hypothesis import strategies as st

from botplane.core.log.events import Message
from botplane.core.log.reader import Batch
from botplane.core.projecting.database import Database
from botplane.core.projecting.store import Checkpoint, CheckpointMoved, Store, decode

START_NS = 1_800_000_000 * 10**9


def as_messages(published):
    """From (subject, body) pairs, a second apart."""
    return [
        Message(seq, START_NS + seq * 10**9, subject, body)
        for seq, (subject, body) in enumerate(published, 1)
    ]


# Each delivery starts some way back from the checkpoint, and reaches some way past it.
deliveries = st.lists(st.tuples(st.integers(0, 6), st.integers(0, 9)), max_size=12)


async def fold(database, projection, messages, steps=()):
    """The tables' contents after `steps`, and then the rest in one batch."""
    async with database.writer() as connection:
        store = Store(connection, projection)
        async with connection.begin():
            await store.create("origin")
        position = 0
        for back, forward in (*steps, (0, len(messages))):
            start, end = max(0, position - back), min(len(messages), position + forward)
            batch = Batch(messages[start:end], end)
            try:
                await store.commit(
                    Checkpoint("origin", start), await decode(projection.stream, batch)
                )
                assert start == position, "a repeat was applied"
            except CheckpointMoved:
                rest = await decode(projection.stream, batch.after(position))
                await store.commit(Checkpoint("origin", position), rest)
            position = end
        return {
            table.name: (
                await connection.execute(table.select().order_by(*table.primary_key))
            ).all()
            for table in projection.metadata.sorted_tables
        }


@contextmanager
def folder(database_url):
    """`fold` for Hypothesis, which does not await."""
    with asyncio.Runner() as runner:
        database = Database(database_url)
        try:
            yield lambda *arguments: runner.run(fold(database, *arguments))
        finally:
            runner.run(database.close())
