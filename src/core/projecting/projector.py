"""Keeps one projection level with its stream. Any number may run for the same projection."""

import asyncio
from contextlib import suppress

import structlog
from prometheus_client import CollectorRegistry, Counter
from sqlalchemy.schema import DropSchema

from ..errors import Unavailable
from ..log.damage import Damaged
from ..log.log import Head, Log
from ..log.reader import Batch
from .database import Database
from .progress import Progress
from .projection import Projection
from .replay import AlreadyReplaying, replaying
from .store import Checkpoint, CheckpointMoved, Decoded, Store, decode

logger = structlog.get_logger()


class ProjectorMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self.applied = Counter(
            "botplane_events_projected", "Events applied", ["projection"], registry=registry
        )
        self.rejected = Counter(
            "botplane_messages_rejected", "Messages rejected", ["projection"], registry=registry
        )


class _StartOver(Exception):
    """The checkpoint is no longer one that the open read can continue from."""


class Projector:
    def __init__(
        self,
        projection: Projection,
        database: Database,
        log: Log,
        metrics: ProjectorMetrics,
        committed: Progress,
    ) -> None:
        self._projection = projection
        self._database = database
        self._log = log
        self._committed = committed
        self._applied = metrics.applied.labels(projection.name)
        self._rejected = metrics.rejected.labels(projection.name)
        self._tidy = False

    async def run(self) -> None:
        """Follow the stream until something fails. Call again to carry on from the checkpoint."""
        try:
            while True:
                with suppress(_StartOver):
                    await self._follow(*await self._starting_point())
        except Unavailable:
            raise
        except Exception as error:
            with suppress(Unavailable):
                async with self._database.writer() as connection, connection.begin():
                    reason = str(error).partition("\n")[0] or repr(error)
                    await Store(connection, self._projection).note_error(reason)
            raise

    async def _starting_point(self) -> tuple[Checkpoint, Head]:
        stream = self._projection.stream
        while True:
            at = await self._checkpoint()
            loss = await self._log.integrity.loss_of(stream, by_tables=True) if at else None
            if loss and loss.tail:  # the checkpoint may be a position in another history
                raise Damaged(loss)
            head = await self._log.head(stream)
            if at and head.holds(at.origin, at.position):
                await self._tidy_up()
                return at, head
            try:
                async with replaying(self._database, self._log, self._projection) as replay:
                    await replay.rebuild()
            except AlreadyReplaying:
                await asyncio.sleep(0.2)

    async def _checkpoint(self) -> Checkpoint | None:
        async with self._database.writer() as connection:
            return await Store(connection, self._projection).checkpoint()

    async def _tidy_up(self) -> None:
        """Once: drop the projection's earlier versions, and a copy that a crash left behind."""
        if self._tidy:
            return
        async with self._database.writer() as connection, connection.begin():
            for schema in self._projection.earlier_schemas:
                await connection.execute(DropSchema(schema, cascade=True, if_exists=True))
            abandoned = await Store(connection, self._projection).has_copy()
        if abandoned:
            with suppress(AlreadyReplaying):
                async with replaying(self._database, self._log, self._projection) as replay:
                    await replay.discard()
        self._tidy = True

    async def _follow(self, at: Checkpoint, head: Head) -> None:
        async with self._log.read(self._projection.stream, head, after=at.position) as batches:
            async for batch in batches:
                at = await self._apply(at, batch)
                await batch.linger()

    async def _apply(self, at: Checkpoint, batch: Batch) -> Checkpoint:
        if not batch.messages and batch.position <= at.position:
            return await self._rejoin(at)  # idle: a moment to notice a restored database
        while batch.position > at.position:
            decoded = await decode(self._projection.stream, batch.after(at.position))
            if decoded.position > at.position:
                try:
                    at = await self._commit(at, decoded)
                except CheckpointMoved:
                    at = await self._rejoin(at)
                    continue
            if decoded.unknown:
                raise decoded.unknown
        return at

    async def _commit(self, at: Checkpoint, decoded: Decoded) -> Checkpoint:
        readable = len(decoded.events) + len(decoded.rejected)
        async with self._database.writer() as connection:
            at = await Store(connection, self._projection).commit(at, decoded)
        self._committed.move(at.position)
        self._applied.inc(readable - len(decoded.rejected))
        if decoded.rejected:
            self._rejected.inc(len(decoded.rejected))
            first = decoded.rejected[0]
            logger.warning(
                "messages rejected",
                count=len(decoded.rejected),
                subject=first["subject"],
                reason=first["reason"],
            )
        return at

    async def _rejoin(self, expected: Checkpoint) -> Checkpoint:
        """The stored checkpoint, if reading on from `expected` will reach it."""
        at = await self._checkpoint()
        if at is None or at.origin != expected.origin or at.position < expected.position:
            raise _StartOver
        if at.position > expected.position:
            head = await self._log.head(self._projection.stream)
            if not head.holds(at.origin, at.position):
                raise _StartOver
        return at
