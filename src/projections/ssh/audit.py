"""The SSH audit log."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, Field
from sqlalchemy import BigInteger, Column, Index, Text, func, select

from ...core.log.events import Event, Recorded
from ...core.log.inputs import AS_LOWER, Instant
from ...core.projecting.filters import Period, equal
from ...core.projecting.projection import Projection, Time
from ...core.projecting.views import Views
from ...core.projecting.writer import Writer
from ...events import ssh
from ...events.fleet import Label
from ...events.ssh import AuditType

AUDIT = Projection("ssh_audit", ssh.SSH, version=1)

entries = AUDIT.table(
    "entries",
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("instance_id", BigInteger, nullable=False),
    Column("instance_name", Text, nullable=False),
    Column("event_type", Text, nullable=False),
    Column("username", Text, nullable=False),
    Column("source_ip", Text, nullable=False),
    Column("details", Text, nullable=False),
    Column("duration_ms", BigInteger, nullable=False),
    Column("created_at", Time, nullable=False),
    Index("entries_by_instance", "instance_id", "id"),
)


@AUDIT.fold
async def keep(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    rows = [
        vars(r.event) | {"id": r.seq, "instance_name": r.event.bot_id, "created_at": r.time}
        for r in batch
        if isinstance(r.event, ssh.Audited)
    ]
    await tables.save(entries, rows)
    if purged := [r.event.through for r in batch if isinstance(r.event, ssh.AuditPurged)]:
        await tables.execute(entries.delete().where(entries.c.id <= max(purged)))


class AuditEntry(BaseModel):
    id: int
    instance_id: int
    instance_name: str
    event_type: AuditType
    username: str
    source_ip: str
    details: str
    duration_ms: int
    created_at: Instant


class AuditFilter(Period):
    instance_id: int | None = Field(None, ge=0, lt=2**63)
    instance_name: Label | None = None
    event_type: Annotated[AuditType, AS_LOWER] | None = None
    username: Label | None = None


async def search(
    views: Views, wanted: AuditFilter, limit: int, offset: int, but: Collection[AuditType] = ()
) -> tuple[list[AuditEntry], int]:
    """Newest first, with everything that the log holds now."""
    query = select(entries).where(
        *equal(entries.c, wanted),
        *wanted.holds(entries.c.created_at),
        *(entries.c.event_type != kind for kind in but),
    )
    await views.catch_up(AUDIT)
    rows, total = await views.page(query.order_by(entries.c.id.desc()), limit, offset)
    return [AuditEntry(**row) for row in rows], total


async def older_than(views: Views, cutoff: datetime) -> tuple[int, int]:
    """The id of the last entry before `cutoff`, and how many there are up to it."""
    last = select(func.max(entries.c.id)).where(entries.c.created_at < cutoff).correlate(None)
    query = select(func.max(entries.c.id).label("id"), func.count().label("entries"))
    await views.catch_up(AUDIT)
    (row,) = await views.rows(query.where(entries.c.id <= last.scalar_subquery()))
    return row["id"] or 0, row["entries"]
