"""Gives the room of deleted rows back to the filesystem, which Postgres does not do by itself."""

import asyncio
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import asyncpg
from sqlalchemy import Table

from ..errors import Unavailable
from ..log.events import Stream
from ..log.removing import Free
from .database import Database
from .projection import Projection
from .views import Views

_WORTH_A_REWRITE = 0.25  # of a table, below which new rows may as well fill the gaps
_LEAST_GAIN = 64 * 1024
_ROW_OVERHEAD = 32
_SPARE = 4 * 2**20
_STALLED_SECONDS = 10
_LOOK_SECONDS = 0.1
_LONGEST_SECONDS = 3600


class Vacuum:
    def __init__(self, views: Views, database: Database, free: Free) -> None:
        self._views = views
        self._database = database
        self._free = free

    async def run(self, streams: Collection[Stream]) -> int:
        """For the tables of pruned streams. Returns by how many bytes they shrank."""
        projections = [each for each in self._views.projections.values() if each.stream in streams]
        await self._await_records(projections)
        shrunk = 0
        async with self._database.writer() as connection:
            driver: Any = (await connection.get_raw_connection()).driver_connection
            try:
                await driver.execute("SET statement_timeout = 0; SET lock_timeout = '3s'")
                await _checkpoint(driver)
                for table in (table for each in projections for table in each.data_tables):
                    # A replay or another prune has the table. The next prune will try again.
                    with suppress(asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError):
                        shrunk += await _shrink(driver, table, self._free())
                await _checkpoint(driver)
            finally:
                await connection.invalidate()  # the session's settings end with it
        return shrunk

    async def _await_records(self, projections: Sequence[Projection]) -> None:
        """Until the rows are deleted, or the projectors make no more progress."""
        ends = {}
        for stream in {projection.stream for projection in projections}:
            last = await self._views.log.last_on(stream, stream.removals or "")
            ends[stream.domain] = last.seq if last else 0
        seen, deadline = None, time.monotonic() + _STALLED_SECONDS
        while True:
            try:
                statuses = await self._views.statuses(projections)
                if not (behind := [s for s in statuses if s.position < ends[s.stream]]):
                    return
                if seen != (seen := [(s.position, s.rebuild_position) for s in behind]):
                    deadline = time.monotonic() + _STALLED_SECONDS
                reason = Unavailable(f"The {behind[0].name} projection is behind the log")
            except Unavailable as error:
                reason = error
            if time.monotonic() > deadline:
                raise reason
            await asyncio.sleep(_LOOK_SECONDS)


async def _shrink(driver: Any, table: Table, free: float) -> int:
    name = f'"{table.schema}"."{table.name}"'
    sizes = f"SELECT pg_table_size('{name}'), pg_total_relation_size('{name}')"
    rows, with_indexes = await driver.fetchrow(sizes)
    if rows < _LEAST_GAIN:
        return 0
    columns = " + ".join(f'coalesce(pg_column_size("{c.name}"), 0)' for c in table.columns)
    needed = f"SELECT coalesce(sum({_ROW_OVERHEAD} + {columns}), 0) FROM {name}"
    live = await driver.fetchval(needed, timeout=_LONGEST_SECONDS)
    # A rewrite holds up reads, and needs room for the copy and as much for its write-ahead log.
    worthwhile = rows - live >= max(_WORTH_A_REWRITE * rows, _LEAST_GAIN)
    fits = 2 * with_indexes * live / rows + _SPARE < free
    how = "FULL, ANALYZE" if worthwhile and fits else "SKIP_LOCKED"
    await driver.execute(f"VACUUM ({how}) {name}", timeout=_LONGEST_SECONDS)
    return max(0, int(with_indexes - (await driver.fetchrow(sizes))[1]))


async def _checkpoint(driver: Any) -> None:
    """It lets go of the write-ahead log. On an outside server it may not be allowed."""
    with suppress(asyncpg.InsufficientPrivilegeError):
        await driver.execute("CHECKPOINT", timeout=_LONGEST_SECONDS)
