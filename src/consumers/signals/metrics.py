"""Metrics for each stage and each model."""

from collections.abc import Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram

from ...core.log.events import Event
from ...events.signals import pipeline

_SECONDS = (0.01, 0.05, 0.25, 1, 2.5, 5, 10, 30, 60)
_ENDS = (pipeline.SignalPublished, pipeline.SignalRejected, pipeline.SignalFailed)


class PipelineMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, description: str, *labels: str) -> Counter:
            return Counter(f"botplane_{name}", description, labels, registry=registry)

        def seconds(name: str, description: str, label: str) -> Histogram:
            return Histogram(
                f"botplane_{name}", description, [label], buckets=_SECONDS, registry=registry
            )

        self._attempts = counter("stage_attempts", "Attempts at a stage", "stage", "outcome")
        self._stage_seconds = seconds("stage_seconds", "The length of an attempt", "stage")
        self._calls = counter("model_calls", "Attempts to get a decision", "model", "outcome")
        self._model_seconds = seconds("model_seconds", "The length of a model's attempt", "model")
        self._tokens = counter("model_tokens", "Tokens used for decisions", "model")
        self._decisions = counter("decisions", "Decisions made", "model", "decision")
        self._letters = counter("dead_letters", "Tasks given up on", "stage", "reason_code")
        self._ends = counter("signals_finished", "Signals that reached an end", "status")

    def attempted(self, task: str, outcome: str, seconds: float) -> None:
        self._attempts.labels(pipeline.stage_of(task), outcome).inc()
        self._stage_seconds.labels(pipeline.stage_of(task)).observe(seconds)
        if model := pipeline.model_of(task):
            self._calls.labels(model, outcome).inc()
            self._model_seconds.labels(model).observe(seconds)

    def recorded(self, events: Sequence[Event]) -> None:
        for event in events:
            if isinstance(event, pipeline.ModelDecided):
                self._decisions.labels(event.model, event.answer.decision.decision).inc()
                self._tokens.labels(event.model).inc(event.answer.tokens_used)
            elif isinstance(event, pipeline.DeadLettered):
                self._letters.labels(pipeline.stage_of(event.task), event.reason_code).inc()
            elif isinstance(event, _ENDS):
                self._ends.labels(event.type_name.removeprefix("signal.").upper()).inc()
