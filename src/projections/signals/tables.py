"""The tables of signals, decisions and dead letters."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    ColumnElement,
    Double,
    Index,
    Integer,
    Text,
    func,
    select,
)

from ...core.log.events import Event, Recorded
from ...core.log.inputs import iso
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.writer import Row, Writer
from ...events.signals import pipeline
from ...events.signals.pipeline import dead_letter_id, decision_id, model_of, stage_of
from ...events.signals.values import Decision
from .state import publication_time, status_after_retry

SIGNALS = Projection("signals", pipeline.SIGNALS, version=2)

signals = SIGNALS.table(
    "signals",
    Column("event_id", Bytewise, primary_key=True),
    Column("seq", BigInteger, nullable=False),
    Column("event_type", Text, nullable=False),
    Column("symbol", Bytewise, nullable=False),
    Column("signal_direction", Text, nullable=False),
    Column("entry_price", Double, nullable=False),
    Column("size", Double, nullable=False),
    Column("liquidation_price", Double),
    Column("ts_utc", Time, nullable=False),
    Column("source", Bytewise, nullable=False),
    Column("received_at", Time, nullable=False),
    Column("status", Text, nullable=False),
    Column("finished_at", Time),
    Column("enriched", JSON),
    Column("timeline", JSON, nullable=False),
    Index("signals_by_seq", "seq"),
    Index("signals_by_time", "received_at", "event_id"),
    Index("signals_by_symbol", "symbol", "received_at"),
    Index("signals_by_source", "source", "received_at"),
)

decisions = SIGNALS.table(
    "decisions",
    Column("id", Bytewise, primary_key=True),
    Column("seq", BigInteger, nullable=False),
    Column("event_id", Bytewise, nullable=False),
    Column("symbol", Bytewise, nullable=False),
    Column("event_type", Text, nullable=False),
    Column("model", Text, nullable=False),
    Column("decision", Text, nullable=False),
    Column("confidence", Double, nullable=False),
    Column("entry_plan", JSON),
    Column("risk_plan", JSON),
    Column("size_pct", Double, nullable=False),
    Column("reasons", JSON, nullable=False),
    Column("model_version", Text, nullable=False),
    Column("latency_ms", BigInteger, nullable=False),
    Column("tokens_used", BigInteger, nullable=False),
    Column("published_at", Time, nullable=False),
    Index("decisions_by_seq", "seq"),
    Index("decisions_by_time", "published_at"),
    Index("decisions_by_signal", "event_id"),
)

dead_letters = SIGNALS.table(
    "dead_letters",
    Column("id", Bytewise, primary_key=True),
    Column("seq", BigInteger, nullable=False),
    Column("event_id", Bytewise, nullable=False),
    Column("task", Text, nullable=False),
    Column("stage", Text, nullable=False),
    Column("reason_code", Text, nullable=False),
    Column("error_message", Text, nullable=False),
    Column("retry_count", Integer, nullable=False),
    Column("last_retry_at", Time),
    Column("resolved_at", Time),
    Column("resolution_note", Text),
    Column("created_at", Time, nullable=False),
    Index("dead_letters_by_seq", "seq"),
    Index("dead_letters_by_time", "created_at", "id"),
    Index("dead_letters_by_signal", "event_id"),
)

last_published = select(func.max(decisions.c.published_at))

_NO_DECISION = dict.fromkeys(Decision.model_fields)
_LETTER_EVENTS = (pipeline.DeadLettered, pipeline.DeadLetterRetried, pipeline.DeadLetterResolved)


def sent_by(source: str | None) -> list[ColumnElement[bool]]:
    """Keeps a query of `signals` to one source's, if one is given."""
    return [signals.c.source == source] if source else []


def decided_for(source: str | None) -> list[ColumnElement[bool]]:
    """The same for a query of `decisions`."""
    own = select(signals.c.event_id).where(*sent_by(source))
    return [decisions.c.event_id.in_(own)] if source else []


def spelled_out(decision: Decision) -> dict[str, Any]:
    """A plan that is absent is null; within a plan, what does not apply is left out."""
    return _NO_DECISION | decision.model_dump(exclude_none=True)


@SIGNALS.fold
async def track(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    steps: list[Recorded[Any]] = []
    for recorded in batch:
        if isinstance(recorded.event, pipeline.SignalEvent):
            steps.append(recorded)
        elif isinstance(recorded.event, pipeline.SignalsPruned):
            await _track_steps(tables, steps)  # first, since a pruned signal's id can come again
            steps = []
            for table in (signals, decisions, dead_letters):
                await tables.prune(table, recorded.event)
    await _track_steps(tables, steps)


async def _track_steps(tables: Writer, batch: Sequence[Recorded[pipeline.SignalEvent]]) -> None:
    await _track_signals(tables, batch)
    if decided := _only(batch, pipeline.ModelDecided):
        await _track_decisions(tables, decided)
    if lettered := _only(batch, *_LETTER_EVENTS):
        await _track_dead_letters(tables, lettered)


def _only(batch: Sequence[Recorded[Any]], *types: type) -> list[Recorded[Any]]:
    return [recorded for recorded in batch if type(recorded.event) in types]


async def _track_signals(tables: Writer, batch: Sequence[Recorded[pipeline.SignalEvent]]) -> None:
    new = {r.event.event_id for r in _only(batch, pipeline.SignalReceived)}
    rows = await tables.load(signals, {r.event.event_id for r in batch} - new)
    for recorded in batch:
        event = recorded.event
        if isinstance(event, pipeline.SignalReceived):
            steps = [_step("RECEIVED", event.at), _step("ENQUEUED", max(event.at, recorded.time))]
            start = {"event_id": event.event_id, "received_at": event.at, "status": "ENQUEUED"}
            rows[event.event_id] = (
                vars(event.signal) | start | {"seq": recorded.seq, "timeline": steps}
            )
        elif row := rows.get(event.event_id):
            _advance(row, event, recorded.time)
    await tables.save(signals, rows.values())


def _advance(row: Row, event: pipeline.SignalEvent, time: datetime) -> None:
    def note(status: str, **details: Any) -> None:
        row["timeline"].append(_step(status, time, **details))

    def finish(status: str, **details: Any) -> None:
        row.update(status=status, finished_at=time)
        note(status, **details)

    match event:
        case pipeline.SignalEnriched(enrichment=enrichment):
            shown = {
                name: getattr(enrichment, name) for name in ("feature_profile", "quality_flags")
            }
            row.update(status="ENRICHED", enriched=shown)
            note("ENRICHED")
        case pipeline.ModelDecided():
            note("MODEL_DONE", model=event.model)
        case pipeline.SignalPublished():
            finish("PUBLISHED")
        case pipeline.SignalRejected():
            finish("REJECTED", reason_code=event.reason_code, reason=event.reason)
        case pipeline.SignalFailed():
            finish("FAILED")
        case pipeline.AttemptFailed():
            why = {"reason_code": event.reason_code, "reason": event.message}
            note("RETRYING", **_where(event), **why, retry_at=iso(event.retry_at))
        case pipeline.DeadLettered():
            why = {"reason_code": event.reason_code, "reason": event.message}
            note("DEAD_LETTERED", **_where(event), **why, dlq_id=_letter_id(event))
        case pipeline.DeadLetterRetried():
            if row["status"] == "FAILED":
                row.update(status=status_after_retry("FAILED", event.task), finished_at=None)
            note("REQUEUED", **_where(event), dlq_id=_letter_id(event))


def _step(status: str, time: datetime, **details: Any) -> Row:
    return {"status": status, "timestamp": iso(time)} | ({"details": details} if details else {})


def _where(event: pipeline.TaskEvent) -> Row:
    return {"stage": stage_of(event.task)} | ({"model": m} if (m := model_of(event.task)) else {})


def _letter_id(event: pipeline.TaskEvent) -> str:
    return dead_letter_id(event.event_id, event.task)


async def _track_decisions(tables: Writer, batch: Sequence[Recorded[Any]]) -> None:
    published_at = (await tables.execute(last_published)).scalar()
    rows = {}
    for recorded in batch:
        event, published_at = recorded.event, publication_time(published_at, recorded.time)
        key = decision_id(event.event_id, event.model)
        rows[key] = {
            "id": key,
            "seq": recorded.seq,
            "event_id": event.event_id,
            "symbol": event.symbol,
            "event_type": event.event_type,
            "model": event.model,
            **spelled_out(event.answer.decision),
            "model_version": event.answer.model_version,
            "latency_ms": event.answer.latency_ms,
            "tokens_used": event.answer.tokens_used,
            "published_at": published_at,
        }
    await tables.save(decisions, rows.values())


async def _track_dead_letters(tables: Writer, batch: Sequence[Recorded[Any]]) -> None:
    rows = await tables.load(dead_letters, {_letter_id(recorded.event) for recorded in batch})
    for recorded in batch:
        event, key = recorded.event, _letter_id(recorded.event)
        if isinstance(event, pipeline.DeadLettered):
            about = {"id": key, "event_id": event.event_id, "task": event.task}
            row = rows.setdefault(key, about | {"seq": recorded.seq, "created_at": recorded.time})
            model = model_of(event.task)
            row.update(
                stage=stage_of(event.task),
                reason_code=event.reason_code,
                error_message=f"{model}: {event.message}" if model else event.message,
                retry_count=event.retry_count,
            )
            if event.retry_count and not row.get("last_retry_at"):
                row["last_retry_at"] = recorded.time
        elif key in rows and isinstance(event, pipeline.DeadLetterRetried):
            rows[key].update(retry_count=event.retry_count, last_retry_at=recorded.time)
        elif key in rows:
            rows[key].update(resolved_at=event.at, resolution_note=event.note)
    await tables.save(dead_letters, rows.values())
