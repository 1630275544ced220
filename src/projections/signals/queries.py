"""Questions about signals, decisions and dead letters. Lists are newest first.

Given a `source`, the answer is as if no other source had any signals.
"""

from datetime import datetime, timedelta
from typing import Annotated, Any, Literal

from pydantic import Field
from sqlalchemy import JSON, ColumnElement, Table, func, select, type_coerce
from sqlalchemy.dialects.postgresql import aggregate_order_by

from ...core.log.inputs import AS_LOWER, AS_UPPER
from ...core.projecting.filters import Period, equal
from ...core.projecting.views import Views
from ...core.projecting.writer import Row
from ...events.fleet import Label
from ...events.signals import pipeline
from ...events.signals.values import Action, EventType, Shown, Signal
from . import answers, instructions
from .state import Status
from .tables import SIGNALS, dead_letters, decided_for, decisions, sent_by, signals


class SignalFilter(Period):
    symbol: Label | None = None
    event_type: EventType | None = None
    source: Label | None = None
    status: Annotated[Status, AS_UPPER] | None = None


class DecisionFilter(Period):
    model: Annotated[Label, AS_LOWER] | None = None
    symbol: Label | None = None
    event_type: EventType | None = None
    decision: Action | None = None
    min_confidence: float | None = Field(None, ge=0, le=1)


class DeadLetterFilter(Period):
    stage: Annotated[Literal["enqueue", "enrich", "evaluate", "publish"], AS_LOWER] | None = None
    reason_code: Annotated[Label, AS_UPPER] | None = None
    event_id: Annotated[Label, AS_LOWER] | None = None
    resolved: bool | None = None


def _matching(table: Table, time: str, wanted: Period) -> list[ColumnElement[bool]]:
    return [*equal(table.c, wanted), *wanted.holds(table.c[time])]


async def list_signals(
    views: Views, wanted: SignalFilter, limit: int, offset: int, source: str | None = None
) -> tuple[list[answers.SignalSummary], int]:
    query = (
        select(*(signals.c[name] for name in answers.SignalSummary.model_fields))
        .where(*_matching(signals, "received_at", wanted), *sent_by(source))
        .order_by(signals.c.received_at.desc(), signals.c.event_id.desc())
    )
    rows, total = await views.page(query, limit, offset)
    return [answers.SignalSummary(**row) for row in rows], total


# In the same statement as the signal, so that the two agree.
_its_decisions = (
    select(func.json_agg(aggregate_order_by(decisions.table_valued(), decisions.c.published_at)))
    .where(decisions.c.event_id == signals.c.event_id)
    .scalar_subquery()
)


async def find_signal(
    views: Views, event_id: str, source: str | None = None
) -> answers.SignalDetail | None:
    query = select(signals, type_coerce(_its_decisions, JSON).label("decided")).where(
        *sent_by(source)
    )
    row = await views.find(query.where(signals.c.event_id == event_id), SIGNALS)
    return answers.SignalDetail(**row, decisions=row["decided"] or []) if row else None


_STAGES: dict[str, Any] = {"ENQUEUED": "ENRICH", "ENRICHED": "EVALUATE"}


async def find_progress(
    views: Views, event_id: str, now: datetime, source: str | None = None
) -> answers.SignalProgress | None:
    query = select(signals.c.status, signals.c.received_at, signals.c.finished_at)
    query = query.where(*sent_by(source))
    if not (row := await views.find(query.where(signals.c.event_id == event_id), SIGNALS)):
        return None
    duration = (row["finished_at"] or now) - row["received_at"]
    return answers.SignalProgress(
        event_id=event_id,
        status=row["status"],
        current_stage=_STAGES.get(row["status"], "COMPLETE"),
        duration_ms=max(0, duration // timedelta(milliseconds=1)),
    )


_decisions = select(decisions, decisions.c.published_at.label("evaluated_at"))


async def list_decisions(
    views: Views, wanted: DecisionFilter, limit: int, offset: int, source: str | None = None
) -> tuple[list[answers.DecisionSummary], int]:
    query = _decisions.where(*_matching(decisions, "published_at", wanted), *decided_for(source))
    if wanted.min_confidence is not None:
        query = query.where(decisions.c.confidence >= wanted.min_confidence)
    rows, total = await views.page(query.order_by(decisions.c.published_at.desc()), limit, offset)
    return [answers.DecisionSummary(**row) for row in rows], total


async def find_decision(
    views: Views, decision_id: str, source: str | None = None
) -> answers.DecisionDetail | None:
    query = _decisions.where(decisions.c.id == decision_id, *decided_for(source))
    if not (row := await views.find(query, SIGNALS)):
        return None
    return answers.DecisionDetail(
        **row, model_meta=answers.ModelMeta(**row, model_name=row["model"])
    )


async def find_prompt(views: Views, decision_id: str) -> Shown | None:
    """Prompts are large and seldom read, so they stay in the log."""
    if not (row := await views.find(_decisions.where(decisions.c.id == decision_id), SIGNALS)):
        return None
    subject = pipeline.signal_subject(row["event_id"], pipeline.DECIDED)
    message = await views.log.next_on(pipeline.SIGNALS, subject, after=row["seq"] - 1)
    event = pipeline.SIGNALS.read(message).event if message else None
    if isinstance(event, pipeline.ModelDecided) and event.model == row["model"]:
        return await instructions.in_full(views.log, event.answer.shown)
    return None


async def list_dead_letters(
    views: Views, wanted: DeadLetterFilter, limit: int, offset: int
) -> tuple[list[answers.DeadLetterSummary], int]:
    query = select(dead_letters).where(*_matching(dead_letters, "created_at", wanted))
    if wanted.resolved is not None:
        resolved = dead_letters.c.resolved_at.is_not(None)
        query = query.where(resolved if wanted.resolved else ~resolved)
    query = query.order_by(dead_letters.c.created_at.desc(), dead_letters.c.id.desc())
    rows, total = await views.page(query, limit, offset)
    return [answers.DeadLetterSummary(**row) for row in rows], total


async def _dead_letter(views: Views, letter_id: str) -> Row | None:
    query = select(dead_letters, *(signals.c[name] for name in Signal.model_fields)).join_from(
        dead_letters, signals, dead_letters.c.event_id == signals.c.event_id
    )
    return await views.find(query.where(dead_letters.c.id == letter_id), SIGNALS)


async def find_dead_letter(views: Views, letter_id: str) -> answers.DeadLetterDetail | None:
    if not (row := await _dead_letter(views, letter_id)):
        return None
    payload = Signal(**row).model_dump(mode="json")
    if model := pipeline.model_of(row["task"]):
        payload["model"] = model
    return answers.DeadLetterDetail(**row, payload=payload)


async def locate_dead_letter(views: Views, letter_id: str) -> tuple[str, str] | None:
    """Its signal's id, and the task that failed."""
    row = await _dead_letter(views, letter_id)
    return (row["event_id"], row["task"]) if row else None
