"""Builds a projection again beside its live tables, to swap it in or to compare the two."""

import asyncio
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

import structlog
from sqlalchemy import func, select, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import AsyncConnection

from ..errors import Conflict, Unavailable
from ..log.events import Recorded
from ..log.log import Log
from ..log.reader import Batch
from .comparison import Verdict, compare
from .database import Database, NotBuilt
from .projection import Projection
from .store import Checkpoint, Decoded, Store, decode, rebuild_schema
from .views import REBUILD_LOCKS, rebuild_lock
from .writer import Row

logger = structlog.get_logger()

# Shorter than Postgres's deadlock time-out, so that when a swap and a query wait for each
# other it is the swap that gives way.
_SWAP_PATIENCE = "200ms"
_SWAP_ATTEMPTS = 100
_VERIFY_ATTEMPTS = 3
_LOCK_NOT_AVAILABLE = "55P03"
_MERGED_EVENTS = 15_000
_MERGED_READ = 100_000  # progress shows only at a commit
_MERGED_BYTES = 16 * 1024 * 1024


class AlreadyReplaying(Conflict):
    def __init__(self, projection: Projection) -> None:
        super().__init__(f"The {projection.name} projection is already being replayed")


class Replay:
    """A second copy of a projection. Only one process has one at a time."""

    def __init__(self, connection: AsyncConnection, log: Log, projection: Projection) -> None:
        self._connection = connection
        self._log = log
        self._projection = projection
        self._live = Store(connection, projection)
        self._copy = Store(connection, projection, rebuild_schema(projection))

    async def rebuild(self) -> None:
        await self._spare_tables(by_tables=True)
        at = await self._build()
        await self._spare_tables(by_tables=False)  # reading may have found a loss
        for _ in range(_SWAP_ATTEMPTS):
            try:
                async with self._connection.begin():
                    await self._swap_in(at)
            except DBAPIError as error:
                if getattr(error.orig, "sqlstate", None) != _LOCK_NOT_AVAILABLE:
                    raise
                await asyncio.sleep(0.1)
                at = await self._commit_until(at, None)
            else:
                logger.info("projection built", projection=self._projection.name)
                return
        raise Unavailable(f"A long query keeps the {self._projection.name} tables locked")

    async def _spare_tables(self, *, by_tables: bool) -> None:
        """What a damaged stream has lost, they may be the last to know."""
        async with self._connection.begin():
            exists = await self._live.exists_in_any_version()
        if exists:
            await self._log.require_whole(self._projection.stream, by_tables=by_tables)

    async def verify(self) -> Verdict:
        await self._log.require_whole(self._projection.stream)
        async with self._connection.begin():
            live = await self._live.checkpoint()
        head = await self._log.head(self._projection.stream)
        if live is None or not head.holds(live.origin, live.position):
            raise NotBuilt
        at = await self._build(until=live.position)
        async with self._connection.begin() as transaction:
            # One snapshot of the live tables, which go on changing, and the copy brought level.
            await self._connection.execute(text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"))
            await self._connection.execute(text("SET LOCAL idle_in_transaction_session_timeout=0"))
            live = await self._live.checkpoint()
            if live is None or live.origin != at.origin:
                raise NotBuilt
            await self._draw_level(at, live.position)
            verdict = await compare(self._live, self._copy, live.position, self._log)
            await transaction.rollback()
        await self.discard()
        return verdict

    async def discard(self) -> None:
        async with self._connection.begin():
            await self._copy.drop()

    async def _build(self, until: int | None = None) -> Checkpoint:
        head = await self._log.head(self._projection.stream)
        async with self._connection.begin():
            await self._copy.create(head.origin)
            # A copy that a crash interrupts is thrown away, so only the swap need wait for disk.
            await self._connection.execute(text("SET synchronous_commit = off"))
        at = await self._commit_until(Checkpoint(head.origin, 0), until)
        if not at.position:
            return at  # statistics would have the planner count on the tables staying empty
        tables = (f'"{self._copy.schema}"."{table.name}"' for table in self._projection.data_tables)
        async with self._connection.begin():
            await self._connection.execute(text(f"ANALYZE {', '.join(tables)}"))
        return await self._commit_until(at, until)

    async def _commit_until(self, at: Checkpoint, until: int | None) -> Checkpoint:
        """Fold up to `until`, or else the stream's present end, or else an unknown event."""
        stream = self._projection.stream
        head = await self._log.head(stream)
        if not head.holds(at.origin, at.position):
            raise Unavailable(f"The {stream.domain} stream was replaced during the replay")
        end = head.seq if until is None else until
        if at.position >= end:
            return at
        async with self._log.read(stream, head, after=at.position) as batches:
            decoded = await self._next(batches, end)
            while decoded.position < end and not decoded.unknown:
                # Postgres works on one batch while we decode the next.
                upcoming = asyncio.create_task(self._next(batches, end))
                try:
                    at = await self._copy.commit(at, decoded)
                    decoded = await upcoming
                finally:
                    upcoming.cancel()
        return await self._copy.commit(at, decoded)

    async def _next(self, batches: AsyncIterator[Batch], end: int) -> Decoded:
        """The next batch; or, where later events supersede earlier ones, what is left of many."""
        stream, key = self._projection.stream, self._projection.only_latest_by
        latest: dict[Hashable, Recorded[Any]] = {}
        rejected: list[Row] = []
        largest = read = 0
        while True:
            batch = (await anext(batches)).until(end)
            decoded = await decode(stream, batch)
            if key is None:
                return decoded
            for recorded in decoded.events:
                latest[key(recorded.event)] = recorded
            rejected += decoded.rejected
            largest = max([largest, *(len(message.data) for message in batch.messages)])
            read, held = read + len(batch.messages), len(latest) + len(rejected)
            full = held * largest >= _MERGED_BYTES or held >= _MERGED_EVENTS or read >= _MERGED_READ
            if full or decoded.position >= end or decoded.unknown:
                return replace(decoded, events=list(latest.values()), rejected=rejected)

    async def _swap_in(self, at: Checkpoint) -> None:
        await self._connection.execute(text("SET LOCAL synchronous_commit = on"))
        await self._connection.execute(text(f"SET LOCAL lock_timeout = '{_SWAP_PATIENCE}'"))
        live = await self._live.checkpoint(lock=True)
        head = await self._log.head(self._projection.stream)
        if live and head.holds(live.origin, live.position):
            await self._draw_level(at, live.position)  # so that no read goes back in time
        await self._copy.replace(self._live)

    async def _draw_level(self, at: Checkpoint, position: int) -> None:
        """Fold the last stretch into the copy, within the caller's transaction."""
        if at.position >= position:
            return
        stream = self._projection.stream
        head = await self._log.head(stream)
        async with self._log.read(stream, head, after=at.position) as batches:
            async for batch in batches:
                decoded = await decode(stream, batch.until(position))
                if decoded.unknown:
                    raise Unavailable(str(decoded.unknown))
                at = await self._copy.advance(at, decoded)
                if at.position >= position:
                    return


@asynccontextmanager
async def replaying(database: Database, log: Log, projection: Projection) -> AsyncIterator[Replay]:
    """Raises `AlreadyReplaying` if any process is."""
    async with database.writer() as connection:
        try:
            lock = func.pg_try_advisory_lock(REBUILD_LOCKS, rebuild_lock(projection))
            async with connection.begin():
                if not await connection.scalar(select(lock)):
                    raise AlreadyReplaying(projection)
            yield Replay(connection, log, projection)
            async with connection.begin():
                await connection.execute(select(func.pg_advisory_unlock_all()))
                await connection.execute(text("RESET synchronous_commit"))
        except BaseException:
            await connection.invalidate()  # the session's lock and settings end with it
            raise


class Replays:
    """Replays that were asked for. Each runs to its end, whether or not anyone waits."""

    def __init__(self, database: Database, log: Log) -> None:
        self._database = database
        self._log = log
        self._running: set[asyncio.Task[None]] = set()

    async def verify(self, projection: Projection) -> Verdict:
        """A difference proves nothing if the live tables had yet to learn of a prune."""
        stream = projection.stream
        async with replaying(self._database, self._log, projection) as replay:
            for _ in range(_VERIFY_ATTEMPTS):
                verdict = await replay.verify()
                if not (verdict.total and stream.removals):
                    return verdict
                if not await self._log.next_on(stream, stream.removals, after=verdict.position):
                    return verdict
        raise Unavailable(f"The {projection.name} tables are behind a prune: verify them later")

    async def rebuild(self, projection: Projection, *, wait: bool) -> None:
        """Returns once the rebuild has begun, or with `wait` once it is swapped in."""
        begun: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        async def run() -> None:
            async with replaying(self._database, self._log, projection) as replay:
                begun.set_result(None)
                await replay.rebuild()

        def finished(task: asyncio.Task[None]) -> None:
            self._running.discard(task)
            if not task.cancelled() and (error := task.exception()) and begun.done():
                logger.error("rebuild failed", projection=projection.name, reason=str(error))

        task = asyncio.create_task(run())
        self._running.add(task)
        task.add_done_callback(finished)
        await asyncio.wait([task] if wait else [task, begun], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            task.result()

    async def close(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
