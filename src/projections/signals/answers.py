"""Signals, decisions and dead letters in the shapes that clients get."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from ...core.log.inputs import Instant
from ...events.signals.pipeline import Stage
from ...events.signals.values import (
    Action,
    Decision,
    Direction,
    EventType,
    FeatureProfile,
    QualityFlags,
)
from .state import Status


class _Submitted(BaseModel):
    event_id: str
    event_type: EventType
    symbol: str
    signal_direction: Direction
    entry_price: float
    size: float


class SignalSummary(_Submitted):
    status: Status
    source: str
    received_at: Instant


class Step(BaseModel):
    status: str
    timestamp: Instant
    details: dict[str, Any] | None = Field(None, exclude_if=lambda details: details is None)


class Enriched(BaseModel):
    feature_profile: FeatureProfile
    quality_flags: QualityFlags


class DecisionInBrief(BaseModel):
    model: str
    decision: Action
    confidence: float


class SignalDetail(_Submitted):
    liquidation_price: float | None
    ts_utc: Instant
    source: str
    received_at: Instant
    status: Status
    timeline: list[Step]
    enriched: Enriched | None
    decisions: list[DecisionInBrief]


class SignalProgress(BaseModel):
    event_id: str
    status: Status
    current_stage: Literal["ENRICH", "EVALUATE", "COMPLETE"]
    duration_ms: int = Field(description="From its arrival to its end, or until now")


class DecisionSummary(BaseModel):
    id: str
    event_id: str
    symbol: str
    event_type: EventType
    model: str
    decision: Action
    confidence: float
    entry_plan: dict[str, Any] | None
    risk_plan: dict[str, Any] | None
    size_pct: float
    reasons: list[str]
    evaluated_at: Instant = Field(description="The same as `published_at` on the WebSocket")


class PushedDecision(BaseModel):
    """As the feed gives it to a WebSocket, or to a bot on NATS."""

    type: Literal["decision"]
    event_id: str
    symbol: str
    event_type: EventType
    model: str
    decision: Decision
    published_at: Instant


class ModelMeta(BaseModel):
    model_name: str
    model_version: str
    latency_ms: int
    status: Literal["SUCCESS"] = "SUCCESS"
    tokens_used: int


class DecisionDetail(DecisionSummary):
    model_meta: ModelMeta


class DeadLetterSummary(BaseModel):
    id: str
    event_id: str
    stage: Stage
    reason_code: str
    error_message: str
    retry_count: int
    created_at: Instant
    resolved_at: Instant | None


class DeadLetterDetail(DeadLetterSummary):
    payload: dict[str, Any] = Field(description="The signal, and the model if one failed")
    last_retry_at: Instant | None
    resolution_note: str | None
