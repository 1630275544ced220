"""What the tables remember of a stream, to hold against what the stream has now."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import text

from ..log.damage import Loss, LostEvent
from ..log.events import Stream
from ..log.marks import Mark
from .database import Database, NotBuilt
from .journal import journal_of
from .projection import Projection
from .writer import Row

MAX_LISTED = 20

_LAST = """
    SELECT origin, seq, time FROM "{0}".checkpoint, (
        (SELECT seq, time FROM "{0}".entries ORDER BY seq DESC LIMIT 1) UNION ALL
        (SELECT seq, time FROM "{0}".rejected ORDER BY seq DESC LIMIT 1)
    ) AS last ORDER BY seq DESC LIMIT 1
"""
# Tables that were built since may have the events that took the place of a lost tail.
_LOST = """
    FROM unnest(CAST(:firsts AS bigint[]), CAST(:lasts AS bigint[])) AS lost (first, last)
    JOIN "{0}".%s ON seq BETWEEN first AND last WHERE (seq < :tail OR time <= :until)
"""
_COUNTS = (
    f"SELECT type, count(*) {_LOST % 'entries'} GROUP BY type UNION ALL "
    f"SELECT 'rejected', count(*) {_LOST % 'rejected'}"
)
_EVENTS = f"SELECT seq, time, type, subject, bot_id, data {_LOST % 'entries'}"


@dataclass(frozen=True)
class Remembered:
    """What the tables know of a loss."""

    complete: bool = False
    types: Counter[str] = field(default_factory=Counter)
    first: Sequence[LostEvent] = ()
    wanted: Sequence[LostEvent] = ()
    """All those of the types that were asked for."""


class Evidence:
    """It reads whichever version of a projection is there, since a loss holds up an upgrade."""

    def __init__(self, database: Database | None, projections: Collection[Projection]) -> None:
        self._database = database
        self._projections = projections

    async def last_seen(self, stream: Stream) -> Mark | None:
        rows = await self._rows(journal_of(stream), _LAST)
        return Mark(**rows[0]) if rows else None

    async def checkpoints(self, stream: Stream) -> list[tuple[str, int]]:
        """Origin and position of its other projections, which may be ahead of its journal."""
        others = [p for p in self._projections if p.stream is stream and p != journal_of(stream)]
        query = 'SELECT origin, position FROM "{0}".checkpoint'
        return [(r["origin"], r["position"]) for p in others for r in await self._rows(p, query)]

    async def remembered(self, loss: Loss, until: datetime, wanted: Collection[str]) -> Remembered:
        """`until` is the time of the last message of the lost tail."""
        journal, lost = journal_of(loss.stream), loss.sequences
        where = {
            "firsts": [first for first, _ in lost],
            "lasts": [last for _, last in lost],
            "tail": loss.tail.first if loss.tail else 2**63 - 1,
            "until": until,
        }
        counts = await self._rows(journal, _COUNTS, **where)
        types = +Counter({row["type"]: row["count"] for row in counts})
        first = await self._rows(journal, f"{_EVENTS} ORDER BY seq LIMIT {MAX_LISTED}", **where)
        chosen = f"{_EVENTS} AND type = ANY(:types) ORDER BY seq"
        return Remembered(
            complete=types.total() == lost.count,
            types=types,
            first=[LostEvent(**row) for row in first],
            wanted=[
                LostEvent(**row)
                for row in await self._rows(journal, chosen, **where, types=list(wanted))
            ],
        )

    async def _rows(self, projection: Projection, query: str, **values: Any) -> Sequence[Row]:
        if self._database is None:
            return []
        for schema in (projection.schema, *reversed(projection.earlier_schemas)):
            try:
                return await self._database.rows(text(query.format(schema)), values)
            except NotBuilt:
                continue
        return []
