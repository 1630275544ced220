"""One copy of a projection's tables, and the rules by which its checkpoint moves."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from sqlalchemy import func, make_url, or_, select, text
from sqlalchemy.ext.asyncio import AsyncConnection
from sqlalchemy.schema import BaseDDLElement, CreateIndex, CreateSchema, CreateTable, DropSchema

from ..errors import Invalid, UnknownEvent, printable
from ..log.events import Message, Recorded, Stream
from ..log.inputs import LARGE_BYTES
from ..log.reader import Batch
from ..log.selection import Pruned
from .database import BadData, translated
from .projection import Projection
from .writer import Row, Writer, among

MAX_REJECTED_SAMPLES = 10_000

_MAX_SUBJECT_BYTES = 2000  # an index entry holds 2,704
_YIELD_EVERY = 100
_MOVE = 'UPDATE "{}".checkpoint SET position = $1, error = NULL WHERE origin = $2 AND position = $3'
_ALL_EXIST = text(
    "SELECT every(to_regclass(name) IS NOT NULL) FROM unnest(CAST(:tables AS text[])) AS name"
)


@dataclass(frozen=True)
class Checkpoint:
    origin: str
    position: int
    error: str | None = None


class CheckpointMoved(Exception):
    """Another projector, or a rebuild, got there first."""


@dataclass
class Decoded:
    """A batch, read up to the first event that this release does not know."""

    position: int
    events: list[Recorded[Any]] = field(default_factory=list)
    rejected: list[Row] = field(default_factory=list)
    unknown: UnknownEvent | None = None


async def decode(stream: Stream, batch: Batch) -> Decoded:
    decoded = Decoded(batch.position)
    for count, message in enumerate(batch.messages, 1):
        if count % _YIELD_EVERY == 0:
            await asyncio.sleep(0)  # let requests, and the commit before this one, go on
        try:
            if len(message.data) > LARGE_BYTES and stream.written_by_bots:
                decoded.events.append(await asyncio.to_thread(stream.read, message))
            else:
                decoded.events.append(stream.read(message))
        except Invalid as error:
            decoded.rejected.append(_rejection(message, str(error)))
        except UnknownEvent as unknown:
            decoded.position, decoded.unknown = message.seq - 1, unknown
            break
    return decoded


def _rejection(message: Message | Recorded[Any], reason: str) -> Row:
    subject = printable(message.subject).encode()[:_MAX_SUBJECT_BYTES].decode(errors="ignore")
    return {
        "seq": message.seq,
        "time": message.time,
        "subject": subject,
        "reason": printable(reason),
    }


def rebuild_schema(projection: Projection) -> str:
    return f"{projection.schema}_rebuild"


@cache
def _definition(projection: Projection, schema: str) -> str:
    """The schema with its tables and indexes, as one statement."""
    tables = projection.metadata.sorted_tables
    indexes = (index for table in tables for index in table.indexes)
    parts: list[BaseDDLElement] = [CreateSchema(schema), *map(CreateTable, tables)]
    parts += map(CreateIndex, indexes)
    how: dict[str, Any] = {
        "dialect": make_url("postgresql+asyncpg://").get_dialect()(),
        "schema_translate_map": {projection.schema: schema},
        "render_schema_translate": True,
    }
    return "\n".join(str(part.compile(**how)) for part in parts)


class Store:
    """Transactions are the caller's, except in `commit`."""

    def __init__(
        self, connection: AsyncConnection, projection: Projection, schema: str | None = None
    ) -> None:
        self.connection = connection
        self.projection = projection
        self.schema = schema or projection.schema
        self.writer = Writer(connection, projection.schema, self.schema)

    async def create(self, origin: str) -> None:
        await self.drop()
        await self.connection.exec_driver_sql(_definition(self.projection, self.schema))
        start = self.projection.checkpoint.insert().values(origin=origin, position=0)
        await self.writer.execute(start)

    async def drop(self) -> None:
        await self.connection.execute(DropSchema(self.schema, cascade=True, if_exists=True))

    async def replace(self, live: "Store") -> None:
        await live.drop()
        await self.connection.execute(
            text(f'ALTER SCHEMA "{self.schema}" RENAME TO "{live.schema}"')
        )

    async def checkpoint(self, *, lock: bool = False) -> Checkpoint | None:
        """None if any of the tables is missing."""
        tables = [f'"{self.schema}"."{t.name}"' for t in self.projection.metadata.sorted_tables]
        if not await self.connection.scalar(_ALL_EXIST, {"tables": tables}):
            return None
        query = self.projection.checkpoint.select()
        row = (await self.writer.execute(query.with_for_update() if lock else query)).first()
        return Checkpoint(**row._mapping) if row else None

    async def has_copy(self) -> bool:
        return await self._has_any(rebuild_schema(self.projection))

    async def exists_in_any_version(self) -> bool:
        return await self._has_any(self.schema, *self.projection.earlier_schemas)

    async def _has_any(self, *schemas: str) -> bool:
        found = or_(*(func.to_regnamespace(schema).is_not(None) for schema in schemas))
        return bool(await self.connection.scalar(select(found)))

    async def note_error(self, error: str) -> None:
        await self.writer.execute(self.projection.checkpoint.update().values(error=error))

    async def commit(self, checkpoint: Checkpoint, batch: Decoded) -> Checkpoint:
        """Apply a batch and move the checkpoint in one transaction."""
        try:
            with translated():
                async with self.connection.begin():
                    return await self.advance(checkpoint, batch, careful=False)
        except BadData:
            async with self.connection.begin():
                return await self.advance(checkpoint, batch)

    async def advance(
        self, checkpoint: Checkpoint, batch: Decoded, *, careful: bool = True
    ) -> Checkpoint:
        """If `careful`, events that Postgres refuses are found and added to `batch.rejected`."""
        ends = (batch.position, checkpoint.origin, checkpoint.position)
        if (await self.connection.exec_driver_sql(_MOVE.format(self.schema), ends)).rowcount != 1:
            raise CheckpointMoved
        if batch.events and careful:
            batch.rejected += await self._apply_what_fits(batch.events)
        elif batch.events:
            await self.projection.apply(self.writer, batch.events)
        if batch.rejected:
            await self._reject(batch.rejected)
        if self.projection.stream.removals:
            for recorded in batch.events:
                if isinstance(recorded.event, Pruned):
                    await self.writer.prune(self.projection.rejected, recorded.event)
        return Checkpoint(checkpoint.origin, batch.position)

    async def _apply_what_fits(self, events: Sequence[Recorded[Any]]) -> list[Row]:
        try:
            with translated():
                async with self.connection.begin_nested():
                    await self.projection.apply(self.writer, events)
        except BadData as error:
            if len(events) == 1:
                return [_rejection(events[0], f"The database refused it: {error}")]
            half = len(events) // 2
            earlier = await self._apply_what_fits(events[:half])
            return earlier + await self._apply_what_fits(events[half:])
        return []

    async def _reject(self, rejections: list[Row]) -> None:
        table = self.projection.rejected
        await self.writer.save(table, rejections)
        if keep := self.projection.stream.samples_per_subject:
            age = func.row_number().over(partition_by=table.c.subject, order_by=table.c.seq.desc())
            subjects = among(table.c.subject, {row["subject"] for row in rejections})
            aged = select(table.c.seq, age.label("age")).where(subjects).subquery()
            too_old = select(aged.c.seq).where(aged.c.age > keep)
            await self.writer.execute(table.delete().where(table.c.seq.in_(too_old)))
            newest = select(table.c.seq).order_by(table.c.seq.desc())
            surplus = newest.offset(MAX_REJECTED_SAMPLES).limit(1).scalar_subquery()
            await self.writer.execute(table.delete().where(table.c.seq <= surplus))
