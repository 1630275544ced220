"""Each job and order as last reported, and how many children each order has in each state."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from sqlalchemy import JSON, BigInteger, Column, Double, Index, Integer, Table, Text, text

from ...core.log.events import Event, Recorded
from ...core.projecting.projection import Bytewise, Projection
from ...core.projecting.writer import Row, Writer
from ...events import jobs as events
from ...events.jobs import JobReport, OrderReport, Report, ReportsPruned
from .state import Times, times_after

JOBS = Projection("jobs", events.JOBS, version=2)

# Written out, since Postgres uses a partial index only for a condition that it can see.
UNFINISHED = "state IN ('running', 'queued')"
ACTIVE = "status = 'active'"

jobs = JOBS.table(
    "jobs",
    Column("job_id", Bytewise, primary_key=True),
    Column("role", Bytewise, nullable=False),
    Column("state", Text, nullable=False),
    Column("priority", Integer, nullable=False),
    Column("request_type", Text, nullable=False),
    Column("owner", Text),
    Column("chat_id", BigInteger, nullable=False),
    Column("user_id", BigInteger),
    Column("parent_job_id", Bytewise),
    Column("created_at", Double, nullable=False),
    Column("created_seq", BigInteger, nullable=False),
    Column("updated_at", Double, nullable=False),
    Column("title", Text, nullable=False),
    Column("live_phase", Text),
    Column("live_workspace_slot", Integer),
    Index("jobs_unfinished", "chat_id", postgresql_where=text(UNFINISHED)),
    Index("jobs_by_time", "updated_at"),
    Index("jobs_by_chat", "chat_id", "updated_at"),
)

orders = JOBS.table(
    "orders",
    Column("order_id", Bytewise, primary_key=True),
    Column("chat_id", BigInteger, nullable=False),
    Column("status", Text, nullable=False),
    Column("priority", Integer, nullable=False),
    Column("title", Text, nullable=False),
    Column("updated_at", Double, nullable=False),
    Index("orders_active", "chat_id", postgresql_where=text(ACTIVE)),
)

# Kept as we go, so that showing an order costs the same however many children it has had.
children = JOBS.table(
    "children",
    Column("parent_job_id", Bytewise, primary_key=True),
    Column("counts", JSON, nullable=False),
)


@JOBS.fold
async def keep_newest(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    await _apply(tables, orders, [r for r in batch if isinstance(r.event, OrderReport)])
    before, after = await _apply(tables, jobs, [r for r in batch if isinstance(r.event, JobReport)])

    changes: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for rows, step in ((before, -1), (after, 1)):
        for job in rows.values():
            if job["parent_job_id"]:
                changes[job["parent_job_id"]][job["state"]] += step
    for parent, row in (await tables.load(children, changes)).items():
        changes[parent].update(row["counts"])
    counted = {parent: dict(sorted((+counts).items())) for parent, counts in changes.items()}
    await tables.save(
        children, [{"parent_job_id": p, "counts": c} for p, c in counted.items() if c]
    )
    if childless := [parent for parent, counts in counted.items() if not counts]:
        await tables.delete(children, childless)
    for recorded in batch:
        if isinstance(recorded.event, ReportsPruned):
            await _keep_creation_times(tables, recorded.event)


async def _keep_creation_times(tables: Writer, record: ReportsPruned) -> None:
    """A report that came after the prune had read the stream may have set a time of its own."""
    rows = [
        row | {"created_at": record.created_at[job_id], "created_seq": record.through}
        for job_id, row in (await tables.load(jobs, record.created_at)).items()
        if row["created_seq"] <= record.through
    ]
    await tables.save(jobs, rows)


async def _apply(
    tables: Writer, table: Table, reports: Sequence[Recorded[Any]]
) -> tuple[dict[str, Row], dict[str, Row]]:
    """The rows that the reports are about, as they were and as they now are."""
    before = await tables.load(table, {recorded.event.id for recorded in reports})
    after = dict(before)
    for recorded in reports:
        report, row = recorded.event, after.get(recorded.event.id)
        held = Times(*(row.get(name, 0) for name in Times._fields)) if row else None
        if times := times_after(held, report, recorded.seq, recorded.time):
            after[report.id] = _with_defaults(report, times)
    await tables.save(table, [row for key, row in after.items() if row is not before.get(key)])
    return before, after


def _with_defaults(report: Report, times: Times) -> Row:
    row = vars(report) | {"priority": report.priority or 2, "updated_at": times.updated_at}
    if isinstance(report, JobReport):
        row |= times._asdict() | {"request_type": report.request_type or "task"}
    return row
