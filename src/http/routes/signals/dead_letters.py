"""The dead-letter queue."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from ....core.log.inputs import Instant
from ....events.signals.pipeline import signal_subject, stage_of
from ....projections.signals import answers, queries
from ....rules.signals import pipeline as rules
from ...access import LENS_ADMIN, LENS_READ
from ...dialects import SIGNALS
from ...endpoint import Page, Routes
from ...plane import Plane
from .common import Id, ShortPaging, found
from .context import SignalsContext

routes = Routes("Dead letters", SIGNALS)

MISSING = {404: "No such entry"}
REFUSALS = MISSING | {400: "Invalid input, or the entry is resolved"}


class DeadLettersQuery(queries.DeadLetterFilter, ShortPaging):
    pass


@routes("GET", "/api/v1/dlq", access=LENS_READ)
async def list_dead_letters(
    plane: Plane, query: DeadLettersQuery
) -> Page[answers.DeadLetterSummary]:
    """List the tasks that were given up on, newest first."""
    return query.of(*await queries.list_dead_letters(plane.views, query, query.limit, query.offset))


@routes("GET", "/api/v1/dlq/{dlq_id}", access=LENS_READ, also=MISSING)
async def get_dead_letter(plane: Plane, dlq_id: Id) -> answers.DeadLetterDetail:
    """Show an entry, with its signal."""
    return found(await queries.find_dead_letter(plane.views, dlq_id), "DLQ entry")


class Retrying(BaseModel):
    id: str
    status: Literal["retrying"] = "retrying"
    message: str
    retry_count: int


@routes("POST", "/api/v1/dlq/{dlq_id}/retry", access=LENS_ADMIN, also=REFUSALS)
async def retry_dead_letter(plane: Plane, dlq_id: Id) -> Retrying:
    """Try the failed task again, and that task only. Success resolves the entry."""
    event_id, task = found(await queries.locate_dead_letter(plane.views, dlq_id), "DLQ entry")
    outcome = await plane.record(
        plane[SignalsContext].history, signal_subject(event_id), lambda s: rules.retry(s, task)
    )
    return Retrying(
        id=dlq_id,
        message=f"Entry re-enqueued for {stage_of(task)} processing",
        retry_count=outcome.before.tasks[task].retry_count + len(outcome.events),
    )


class Resolution(BaseModel):
    resolution_note: str = Field(min_length=1, max_length=10_000)


class Resolved(BaseModel):
    id: str
    status: Literal["resolved"] = "resolved"
    resolved_at: Instant


@routes("POST", "/api/v1/dlq/{dlq_id}/resolve", access=LENS_ADMIN, also=REFUSALS)
async def resolve_dead_letter(plane: Plane, dlq_id: Id, body: Resolution) -> Resolved:
    """Close an entry by hand. A retry that is under way is called off."""
    event_id, task = found(await queries.locate_dead_letter(plane.views, dlq_id), "DLQ entry")
    now = datetime.now(UTC)
    await plane.record(
        plane[SignalsContext].history,
        signal_subject(event_id),
        lambda signal: rules.resolve(signal, task, body.resolution_note, now),
    )
    return Resolved(id=dlq_id, resolved_at=now)
