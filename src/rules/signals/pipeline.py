"""Rules for one signal: what the outcome of a task means, and what an operator may do."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from ...core.errors import Conflict, Failed, Refused, Unavailable
from ...core.log.events import Recorded
from ...events.signals import pipeline
from ...events.signals.pipeline import CHOOSE, ENRICH, SignalEvent, model_of
from ...events.signals.values import Answer, Enrichment, Signal
from ...projections.signals.state import SignalState, Task, evolve

LONGEST_RETRY_AFTER = 3600
STALE_ENRICHMENT = timedelta(minutes=1)


@dataclass(frozen=True)
class Retries:
    most: int
    base_seconds: float
    longest_seconds: float

    def delay(self, failures: int, asked: float | None, jitter: float) -> float:
        """`jitter`, from 0 to 1, takes up to a quarter off. We never come sooner than `asked`."""
        backoff = min(self.base_seconds * 2.0 ** min(failures, 60), self.longest_seconds)
        return max(backoff * (1 - jitter / 4), min(asked or 0, LONGEST_RETRY_AFTER))


@dataclass(frozen=True)
class Rejection:
    code: str
    reason: str


@dataclass(frozen=True)
class Guards:
    max_age_seconds: float | None = None
    max_drift_bps: float | None = None

    def against_age(self, signal: Signal, now: datetime) -> Rejection | None:
        age, limit = (now - signal.ts_utc).total_seconds(), self.max_age_seconds
        if limit is None or age <= limit:
            return None
        return Rejection(
            "SIGNAL_TOO_OLD", f"The signal's age is {age:.0f} s; the limit is {limit:g}"
        )

    def against_drift(self, enrichment: Enrichment) -> Rejection | None:
        drift, limit = abs(enrichment.drift_bps), self.max_drift_bps
        if limit is None or drift <= limit:
            return None
        reason = f"The drift from the entry price is {drift:.6g} bps; the limit is {limit:g}"
        return Rejection("PRICE_DRIFT", reason)


def repeat(
    signal: SignalState, submitted: Signal, *, timed: bool = True
) -> pipeline.SignalReceived:
    """What was first submitted under an idempotency key that has come again."""
    if signal.received is None:  # a cluster refuses the second write before the first is stored
        raise Unavailable("A signal with this idempotency key is still being stored")
    if not timed:
        submitted = submitted.model_copy(update={"ts_utc": signal.received.signal.ts_utc})
    if signal.received.signal != submitted:
        raise Conflict("This idempotency key was already used for a different signal")
    return signal.received


def reject(signal: SignalState, rejection: Rejection, now: datetime) -> list[SignalEvent]:
    why = {"reason_code": rejection.code, "reason": rejection.reason}
    rejected = pipeline.SignalRejected(**_about(signal), **why)
    return [rejected, *_close_letter(signal, ENRICH, now, "The retry ended in a rejection")]


def enrich(
    signal: SignalState, enrichment: Enrichment, models: Sequence[str], now: datetime
) -> list[SignalEvent]:
    enriched = pipeline.SignalEnriched(**_about(signal), enrichment=enrichment)
    events = [enriched, *_close_letter(signal, ENRICH, now)]
    return [*events, *choose(_after(signal, events, now), models, now)]


def choose(signal: SignalState, models: Sequence[str], now: datetime) -> list[SignalEvent]:
    if not models:
        return _dead_letter(signal, CHOOSE, "NO_MODEL_ENABLED", "No model is enabled", now)
    asked = [pipeline.ModelAsked(**_about(signal), model=model) for model in models]
    return [*asked, *_close_letter(signal, CHOOSE, now)]


def as_of(signal: SignalState, now: datetime) -> tuple[Signal, Enrichment]:
    """What a model is told: on a late attempt, the true age, and that the prices are old."""
    assert signal.received
    assert signal.enrichment
    assert signal.enriched_at
    enrichment, waited = signal.enrichment, now - signal.enriched_at
    if waited > STALE_ENRICHMENT:
        seconds, flags = waited.total_seconds(), enrichment.quality_flags
        stale = [*flags.stale_data, f"all market data is {seconds:.0f} s old"]
        changes = {
            "signal_age_seconds": enrichment.signal_age_seconds + seconds,
            "quality_flags": flags.model_copy(update={"stale_data": stale}),
        }
        enrichment = enrichment.model_copy(update=changes)
    return signal.received.signal, enrichment


def decide(signal: SignalState, model: str, answer: Answer, now: datetime) -> list[SignalEvent]:
    assert signal.received
    decided = pipeline.ModelDecided(
        **_about(signal),
        model=model,
        symbol=signal.received.signal.symbol,
        event_type=signal.received.signal.event_type,
        answer=answer,
    )
    return _settled(signal, [decided, *_close_letter(signal, model, now)], now)


def fail(
    signal: SignalState, task: str, failure: Failed, retries: Retries, jitter: float, now: datetime
) -> list[SignalEvent]:
    failures = signal.tasks[task].failures
    if failure.permanent or failures >= retries.most:
        return _dead_letter(signal, task, failure.code, failure.message, now)
    delay = timedelta(seconds=retries.delay(failures, failure.retry_after, jitter))
    why = {"reason_code": failure.code, "message": failure.message}
    return [pipeline.AttemptFailed(**_about(signal), task=task, **why, retry_at=now + delay)]


def retry(signal: SignalState, task: str) -> list[SignalEvent]:
    """Asking again while a retry is under way changes nothing."""
    found = signal.tasks[task]
    if found.letter != "open":
        raise Refused("Cannot retry a resolved DLQ entry")
    if found.state == "pending":
        return []
    count = found.retry_count + 1
    return [pipeline.DeadLetterRetried(**_about(signal), task=task, retry_count=count)]


def resolve(signal: SignalState, task: str, note: str, now: datetime) -> list[SignalEvent]:
    """This also calls off a retry that is under way: whatever it brings is dropped."""
    if signal.tasks[task].letter != "open":
        raise Refused("This DLQ entry is already resolved")
    return _settled(signal, _close_letter(signal, task, now, note), now)


def _about(signal: SignalState) -> dict[str, Any]:
    assert signal.received
    return {"event_id": signal.received.event_id, "source": signal.received.source}


def _dead_letter(
    signal: SignalState, task: str, code: str, message: str, now: datetime
) -> list[SignalEvent]:
    count = signal.tasks.get(task, Task()).retry_count
    letter = pipeline.DeadLettered(
        **_about(signal), task=task, reason_code=code, message=message, retry_count=count
    )
    return _settled(signal, [letter], now)


def _close_letter(
    signal: SignalState, task: str, now: datetime, note: str = "The retry succeeded"
) -> list[SignalEvent]:
    if signal.tasks.get(task, Task()).letter != "open":
        return []
    return [pipeline.DeadLetterResolved(**_about(signal), task=task, note=note, at=now)]


def _after(signal: SignalState, events: Sequence[SignalEvent], now: datetime) -> SignalState:
    for event in events:
        signal = evolve(signal, Recorded(0, now, "", event))
    return signal


def _settled(signal: SignalState, events: list[SignalEvent], now: datetime) -> list[SignalEvent]:
    """`events`, and the signal's end if they leave nothing at work."""
    after = _after(signal, events, now)
    at_work = any(task.state == "pending" for task in after.tasks.values())
    if at_work or after.status not in ("ENQUEUED", "ENRICHED"):
        return events
    decided = any(model_of(name) and task.state == "done" for name, task in after.tasks.items())
    end = pipeline.SignalPublished if decided else pipeline.SignalFailed
    return [*events, end(**_about(signal))]
