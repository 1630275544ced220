"""Compares a projection's live tables with a rebuilt copy, row by row."""

from collections.abc import AsyncIterator
from typing import Any

from pydantic import BaseModel, Field
from sqlalchemy import Table, func, select, text
from sqlalchemy.ext.asyncio import AsyncConnection

from ..log.log import Log
from .store import Store

MAX_LISTED = 50


class Difference(BaseModel):
    table: str
    key: dict[str, Any]
    problem: str


class Verdict(BaseModel):
    name: str
    position: int = Field(description="Where in the stream the two were compared")
    total: int = Field(0, description="Rows that differ")
    differences: list[Difference] = Field([], description=f"The first {MAX_LISTED} of them")
    left_aside: int = Field(0, description="Rows whose sample has since left the log")


async def compare(live: Store, rebuilt: Store, position: int, log: Log) -> Verdict:
    """Both must be at `position` in the transaction that they share."""
    projection = live.projection
    verdict = Verdict(name=projection.name, position=position)
    rejections_from = await _rejections_from(live)
    for table in projection.data_tables:
        async for ours, theirs in _unequal(live.connection, table, live.schema, rebuilt.schema):
            if (
                await _pushed_out(table, ours, theirs, live, position, log)
                if ours
                else table is projection.rejected and theirs["seq"] < rejections_from
            ):
                verdict.left_aside += 1
                continue
            verdict.total += 1
            if len(verdict.differences) < MAX_LISTED:
                verdict.differences.append(_describe(table, ours, theirs))
    return verdict


async def _rejections_from(live: Store) -> int:
    """Only the latest rejected samples stay listed, and a rebuild may find room for older ones."""
    if not live.projection.stream.samples_per_subject:
        return 0
    oldest = select(func.min(live.projection.rejected.c.seq))
    return (await live.writer.execute(oldest)).scalar() or 0


async def _unequal(
    connection: AsyncConnection, table: Table, live: str, rebuilt: str
) -> AsyncIterator[tuple[Any, Any]]:
    same_key = " AND ".join(f'l."{key.name}" = r."{key.name}"' for key in table.primary_key)
    pairs = text(
        f'SELECT to_json(l), to_json(r) FROM "{live}"."{table.name}" l '
        f'FULL JOIN "{rebuilt}"."{table.name}" r ON {same_key} '
        "WHERE CAST(l AS text) IS DISTINCT FROM CAST(r AS text)"
    )
    async with connection.stream(pairs) as rows:
        async for ours, theirs in rows:
            yield ours, theirs


async def _pushed_out(
    table: Table,
    ours: dict[str, Any],
    theirs: dict[str, Any] | None,
    live: Store,
    position: int,
    log: Log,
) -> bool:
    """Whether the rebuild could not have read the message that the live row came from."""
    stream = live.projection.stream
    if not stream.samples_per_subject:
        return False
    earlier = theirs["seq"] if theirs else 0
    if not earlier < ours["seq"] <= position:
        return False
    if table is live.projection.rejected:  # whose subjects are cut and escaped to be shown
        return not await log.holds(stream, ours["seq"])
    oldest = await log.next_on(stream, ours["subject"], after=0) if ours["subject"] else None
    if oldest is None:  # all of the subject's were removed, unless it never had this one
        prefixes = tuple(subject.removesuffix(">") for subject in stream.subjects)
        return ours["subject"].startswith(prefixes) and not await log.holds(stream, ours["seq"])
    return bool(oldest.seq > ours["seq"])


def _describe(
    table: Table, ours: dict[str, Any] | None, theirs: dict[str, Any] | None
) -> Difference:
    if ours is None:
        problem = "is missing from the live table"
    elif theirs is None:
        problem = "is in the live table, but not in the log"
    else:
        changed = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
        problem = f"differs in {', '.join(changed) or 'how a value is written'}"
    row = ours or theirs or {}
    key = {column.name: row[column.name] for column in table.primary_key}
    return Difference(table=table.name, key=key, problem=problem)
