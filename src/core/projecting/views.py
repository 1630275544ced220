"""The read side: queries over the projections, and how far each has got."""

import asyncio
import time
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import Executable, Select, func, select, text

from ..errors import Unavailable
from ..log.damage import Damaged
from ..log.events import Stream
from ..log.log import Head, Log
from .database import Database, DatabaseRefused, NotBuilt
from .positions import SharedPositions
from .progress import Progress
from .projection import Projection
from .store import Checkpoint, rebuild_schema
from .writer import Row

WAIT_SECONDS = 5
MAX_OFFSET = 2**62

_SHARE_SECONDS = 1
_RENEW_SECONDS = 3600  # a shared value lasts for a day

REBUILD_LOCKS = 0x626F74  # the first half of each advisory lock that a rebuild holds

_REBUILDING = text(
    "SELECT objid FROM pg_locks JOIN pg_database d ON d.oid = database WHERE granted "
    f"AND datname = current_database() AND locktype = 'advisory' AND classid = {REBUILD_LOCKS}"
)


def rebuild_lock(projection: Projection) -> int:
    return zlib.crc32(projection.schema.encode()) >> 1


class Behind(Unavailable):
    """A projection did not reach a position in time."""


class PositionUnknown(Unavailable):
    """Postgres is away, and no process has seen how far a projection had got."""


class Status(BaseModel):
    name: str
    stream: str
    version: int
    position: int = Field(description="The last sequence applied")
    lag: int = Field(description="How far the stream is ahead, in sequence numbers")
    error: str | None = Field(description="Why its projector has stopped")
    rebuild_position: int | None = Field(description="How far a running rebuild has got")


class Views:
    def __init__(self, database: Database, log: Log, projections: Sequence[Projection]) -> None:
        self.projections = {projection.name: projection for projection in projections}
        self.log = log
        self.warm = asyncio.Event()
        """Set once every projection has caught up, or stopped, for the first time."""
        self.committed = {name: Progress() for name in self.projections}
        """Moved by projectors in this process."""
        self._database = database
        self._positions: dict[str, int] = {}
        """As Postgres last gave them."""
        self._shared = SharedPositions(log)

    async def rows(
        self, query: Executable, parameters: Mapping[str, Any] | None = None
    ) -> Sequence[Row]:
        if not self.warm.is_set():
            await self.ping()
            try:
                await asyncio.wait_for(self.warm.wait(), WAIT_SECONDS)
            except TimeoutError:
                raise NotBuilt from None
        return await self._database.rows(query, parameters)

    async def find(self, query: Executable, *projections: Projection) -> Row | None:
        """The query's first row. None only once the projections have caught up with the log."""
        if not (rows := await self.rows(query)):
            await self.catch_up(*projections)
            rows = await self.rows(query)
        return rows[0] if rows else None

    async def page(
        self,
        query: Select[*tuple[Any, ...]],
        limit: int,
        offset: int,
        count: Select[int] | None = None,
    ) -> tuple[Sequence[Row], int]:
        """One page of an ordered query, and how many rows the whole has, or else `count`."""
        rows = await self.rows(query.limit(limit).offset(min(offset, MAX_OFFSET)))
        if len(rows) < limit and (rows or not offset):
            return rows, offset + len(rows)
        if count is None:
            count = select(func.count()).select_from(query.order_by(None).subquery())
        (total,) = (await self.rows(count))[0].values()
        return rows, total

    async def ping(self) -> None:
        await self._database.rows(select(1))

    async def check_rights(self) -> None:
        allowed = func.has_database_privilege(func.current_database(), "CREATE").label("allowed")
        if not (await self._database.rows(select(allowed)))[0]["allowed"]:
            raise DatabaseRefused("the user needs the CREATE privilege on the database")

    async def warm_up(self) -> None:
        for projection in self.projections.values():
            head = await self.log.head(projection.stream)
            await self._poll(projection, head.seq, head)
        self.warm.set()

    async def catch_up(self, *projections: Projection) -> None:
        """Wait until each shows everything that the log holds now."""
        for projection in projections:
            head = await self.log.head(projection.stream)
            await self._reach(projection, head.seq, head)

    async def show(self, stream: Stream, seq: int, *, only: Projection | None = None) -> None:
        """Wait until the event at `seq` is visible in every projection of its stream."""
        head = await self.log.head(stream)
        for projection in self.projections.values():
            if projection.stream is stream and only in (None, projection):
                await self._reach(projection, seq, head)

    async def _reach(self, projection: Projection, seq: int, head: Head) -> None:
        try:
            async with asyncio.timeout(WAIT_SECONDS):
                error = await self._poll(projection, seq, head)
        except TimeoutError:
            raise Behind(f"The {projection.name} projection is behind the log") from None
        if error:
            raise Behind(f"The {projection.name} projection has stopped: {error}")

    async def _poll(self, projection: Projection, seq: int, head: Head) -> str | None:
        """Wait for a position, or return why it will not come.

        This asks Postgres because the projector may be in another process.
        """
        pause, committed = 0.02, self.committed[projection.name]
        while True:
            noted = committed.position
            at = await self._checkpoint(projection)
            loss = self.log.integrity.losses.get(projection.stream)
            if loss and (loss.tail if at else projection.earlier_schemas):
                return str(Damaged(loss))
            if at and not head.holds(at.origin, at.position):
                head = await self.log.head(projection.stream)
            if at and head.holds(at.origin, at.position):
                self._positions[projection.name] = at.position
                if at.position >= seq:
                    return None
                if at.error:
                    return at.error
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await committed.moved_from(noted)
            pause = min(pause * 1.5, 0.1)

    async def _checkpoint(self, projection: Projection) -> Checkpoint | None:
        try:
            rows = await self._database.rows(projection.checkpoint.select())
        except NotBuilt:
            return None
        return Checkpoint(**rows[0]) if rows else None

    async def statuses(self, projections: Sequence[Projection]) -> list[Status]:
        checkpoints = [await self._checkpoint(projection) for projection in projections]
        streams = {projection.stream for projection in projections}
        heads = {stream: await self.log.head(stream) for stream in streams}
        locks = {row["objid"] for row in await self._database.rows(_REBUILDING)}
        statuses = []
        for projection, at in zip(projections, checkpoints, strict=True):
            position = self._note_position(projection, at, head := heads[projection.stream])
            rebuilding = rebuild_lock(projection) in locks
            status = Status(
                name=projection.name,
                stream=projection.stream.domain,
                version=projection.version,
                position=position,
                lag=head.seq - position,
                error=at and at.error,
                rebuild_position=await self._rebuild_position(projection) if rebuilding else None,
            )
            statuses.append(status)
        return statuses

    async def lag(self, projection: Projection, *, ask_database: bool) -> int:
        """Without the database, this counts from the furthest position that any process knows."""
        if ask_database:
            at = await self._checkpoint(projection)
            head = await self.log.head(projection.stream)
            return head.seq - self._note_position(projection, at, head)
        shared = (await self._shared.load()).get(projection.schema)
        head = await self.log.head(projection.stream)
        known = [position for position in self._known(projection) if position <= head.seq]
        known += [shared[1]] if shared and head.holds(*shared) else []
        if head.seq and not known:
            raise PositionUnknown(f"The position of the {projection.name} projection is not known")
        return head.seq - max(known, default=0)

    async def keep_sharing(self) -> None:
        """Where projectors run: tell their positions to other processes, and to the next start."""
        shared: dict[Projection, list[int]] = {}
        renew_at = 0.0
        while True:
            await asyncio.sleep(_SHARE_SECONDS)
            if time.monotonic() >= renew_at:
                shared, renew_at = {}, time.monotonic() + _RENEW_SECONDS
            known = {each: self._known(each) for each in self.projections.values()}
            await self.share_positions([each for each in known if known[each] != shared.get(each)])
            shared = known

    async def share_positions(self, projections: Sequence[Projection] | None = None) -> None:
        positions = {}
        for projection in self.projections.values() if projections is None else projections:
            head = await self.log.head(projection.stream)
            if known := [position for position in self._known(projection) if position <= head.seq]:
                positions[projection.schema] = head.origin, max(known)
        if positions:
            await self._shared.advance(positions)

    def _known(self, projection: Projection) -> list[int]:
        """What this process last read of its position, and last committed."""
        read = self._positions.get(projection.name)
        committed = self.committed[projection.name].position or None
        return [position for position in (read, committed) if position is not None]

    def _note_position(self, projection: Projection, at: Checkpoint | None, head: Head) -> int:
        position = at.position if at and head.holds(at.origin, at.position) else 0
        self._positions[projection.name] = position
        return position

    async def _rebuild_position(self, projection: Projection) -> int:
        progress = text(f'SELECT position FROM "{rebuild_schema(projection)}".checkpoint')
        try:
            return int((await self._database.rows(progress))[0]["position"])
        except NotBuilt:
            return 0
