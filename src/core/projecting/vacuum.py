"""Gives the room of deleted rows back to the filesystem, which Postgres does not do by itself."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import asyncpg
from sqlalchemy import Table

from .database import Database

_WORTH_A_REWRITE = 0.25  # of a table, below which new rows may as well fill the gaps
_LEAST_GAIN = 64 * 1024
_ROW_OVERHEAD = 32
_LOG_SEGMENT = 16 * 2**20
_LONGEST_SECONDS = 3600


async def vacuum(database: Database, tables: Iterable[Table], free: Callable[[], float]) -> int:
    """Returns by how many bytes the tables shrank. `free` gives the room on their disk."""
    async with database.writer() as connection:
        driver: Any = (await connection.get_raw_connection()).driver_connection
        try:
            await driver.execute("SET statement_timeout = 0; SET lock_timeout = '3s'")
            await _trim_log(driver)
            shrunk = 0
            for table in tables:
                # A replay or another prune has the table, and leaves it compact too.
                with suppress(asyncpg.LockNotAvailableError, asyncpg.DeadlockDetectedError):
                    shrunk += await _shrink(driver, table, free)
            await _trim_log(driver)
            return shrunk
        finally:
            await connection.invalidate()  # the session's settings end with it


async def _shrink(driver: Any, table: Table, free: Callable[[], float]) -> int:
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
    fits = 2 * with_indexes * live / rows + _LOG_SEGMENT < free()
    how = "FULL, ANALYZE" if worthwhile and fits else "SKIP_LOCKED"
    await driver.execute(f"VACUUM ({how}) {name}", timeout=_LONGEST_SECONDS)
    return max(0, int(with_indexes - (await driver.fetchrow(sizes))[1]))


async def _trim_log(driver: Any) -> None:
    """A checkpoint lets go of the write-ahead log. On an outside server it may not be allowed."""
    with suppress(asyncpg.InsufficientPrivilegeError):
        await driver.execute("CHECKPOINT", timeout=_LONGEST_SECONDS)
