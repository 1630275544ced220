"""What rules need to know about one signal, and about one model's configuration."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Literal

from ...core.log.events import Recorded
from ...events.signals import pipeline
from ...events.signals.models import ModelConfig
from ...events.signals.pipeline import CHOOSE, ENRICH, SignalReceived
from ...events.signals.values import Enrichment

Status = Literal["ENQUEUED", "ENRICHED", "PUBLISHED", "REJECTED", "FAILED"]


@dataclass(frozen=True)
class Task:
    state: Literal["pending", "done", "dead"] = "pending"
    trigger: int = 0
    """The sequence of the event that started it, or started it again."""
    failures: int = 0
    """Since the trigger."""
    retry_count: int = 0
    retry_at: datetime | None = None
    letter: Literal["open", "resolved"] | None = None


@dataclass(frozen=True)
class SignalState:
    received: SignalReceived | None = None
    status: Status = "ENQUEUED"
    enrichment: Enrichment | None = None
    enriched_at: datetime | None = None
    tasks: Mapping[str, Task] = field(default_factory=dict)

    def awaits(self, task: str, trigger: int) -> bool:
        """Whether the work that the event at `trigger` asked for is still to do."""
        found = self.tasks.get(task)
        return found is not None and found.state == "pending" and found.trigger == trigger

    @property
    def finished(self) -> bool:
        """Whether nothing more can happen: no work is under way, and none can be retried."""
        waiting = any(t.state == "pending" or t.letter == "open" for t in self.tasks.values())
        return self.status in ("PUBLISHED", "REJECTED", "FAILED") and not waiting

    def _with(self, task: str, **changes: Any) -> "SignalState":
        changed = replace(self.tasks.get(task, Task()), **changes)
        return replace(self, tasks={**self.tasks, task: changed})


def publication_time(previous: datetime | None, stored_at: datetime) -> datetime:
    """Rises strictly in the log's order, even if NATS's clock stands still or steps back."""
    return max(stored_at, previous + timedelta(microseconds=1)) if previous else stored_at


def status_after_retry(status: Status, task: str) -> Status:
    if status != "FAILED":
        return status
    return "ENQUEUED" if task == ENRICH else "ENRICHED"


def evolve(signal: SignalState, recorded: Recorded[pipeline.SignalEvent]) -> SignalState:
    match event := recorded.event:
        case pipeline.SignalReceived():  # afresh, since a pruned signal's id can come again
            return SignalState(received=event)._with(ENRICH, trigger=recorded.seq)
        case pipeline.SignalEnriched(enrichment=enrichment):
            signal = replace(signal, enrichment=enrichment, enriched_at=recorded.time)
            return replace(signal, status="ENRICHED")._with(ENRICH, state="done")
        case pipeline.SignalRejected():
            return replace(signal, status="REJECTED")._with(ENRICH, state="done")
        case pipeline.ModelAsked():
            return signal._with(CHOOSE, state="done")._with(event.model, trigger=recorded.seq)
        case pipeline.ModelDecided():
            return signal._with(event.model, state="done")
        case pipeline.SignalPublished():
            return replace(signal, status="PUBLISHED")
        case pipeline.SignalFailed():
            return replace(signal, status="FAILED")
        case pipeline.TaskEvent():
            return _evolve_task(signal, event, recorded.seq)
    return signal


def _evolve_task(signal: SignalState, event: pipeline.TaskEvent, seq: int) -> SignalState:
    task = signal.tasks.get(event.task, Task())
    match event:
        case pipeline.AttemptFailed():
            counts = {"failures": task.failures + 1, "retry_count": task.retry_count + 1}
            return signal._with(event.task, retry_at=event.retry_at, **counts)
        case pipeline.DeadLettered():
            return signal._with(event.task, state="dead", letter="open")
        case pipeline.DeadLetterRetried():
            anew = Task(trigger=seq, retry_count=event.retry_count, letter="open")
            status = status_after_retry(signal.status, event.task)
            return replace(signal, status=status, tasks={**signal.tasks, event.task: anew})
        case pipeline.DeadLetterResolved():
            state = "done" if task.state == "done" else "dead"
            return signal._with(event.task, state=state, letter="resolved")
    return signal


@dataclass(frozen=True)
class ModelState:
    config: ModelConfig | None = None
    test_passed: bool | None = None
    tested_at: datetime | None = None

    def reaches_the_same(self, other: ModelConfig) -> bool:
        """Whether a test of one says anything about the other."""
        ours = self.config and (self.config.api_key, self.config.model_id)
        return ours == (other.api_key, other.model_id)
