"""One reactor enriches signals, and one for each model asks it, so that none waits for another."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

import structlog

from ...adapters.market import Market, Paced
from ...adapters.models import Models, baseline, call_for
from ...core.errors import Failed, Unavailable
from ...core.log.events import Event, Recorded
from ...core.log.log import Log
from ...core.log.reactor import Reactor, RetryLater
from ...core.log.runner import RuleRunner
from ...core.log.sealing import Sealer
from ...core.projecting.history import History
from ...events.signals import pipeline
from ...events.signals.models import BASELINE, MODEL_NAMES, PROVIDERS
from ...events.signals.pipeline import CHOOSE, ENRICH, SIGNALS, signal_subject
from ...events.signals.values import Shown
from ...projections.signals import instructions
from ...projections.signals.configs import ModelConfigs
from ...projections.signals.state import SignalState
from ...rules.signals import pipeline as rules
from .metrics import PipelineMetrics

logger = structlog.get_logger()

T = TypeVar("T")

Conclusion = Callable[[SignalState], Sequence[Event]]
"""What an attempt found, as a rule that can be run again on newer state."""

_ENRICHING_AT_ONCE = 32
_TRIES_TO_RECORD = 5
_PATIENCE = timedelta(minutes=10)


@dataclass(frozen=True)
class Pipeline:
    log: Log
    runner: RuleRunner
    signals: History[SignalState]
    configs: ModelConfigs
    sealer: Sealer
    market: Market
    models: Models
    with_baseline: bool
    calls_at_once: int
    guards: rules.Guards
    retries: rules.Retries
    metrics: PipelineMetrics

    def reactors(self) -> list[Reactor]:
        at_once = {ENRICH: _ENRICHING_AT_ONCE} | dict.fromkeys(MODEL_NAMES, self.calls_at_once)
        return [
            Reactor(route, SIGNALS, [signal_subject(route=route)], self._perform, concurrency)
            for route, concurrency in at_once.items()
        ]

    async def prepare_models(self) -> None:
        """Load a provider's libraries when its model is enabled, not when a signal is waiting."""
        while True:
            seen = self.configs.position
            for model in await self.configs.enabled():
                await self.models.prepare(PROVIDERS[model])
            await self.configs.moved_from(seen)

    async def _perform(self, trigger: Recorded[pipeline.SignalEvent]) -> None:
        task, subject = _task_started_by(trigger.event), signal_subject(trigger.event.event_id)
        signal, _ = await self.signals.load(subject)
        if not signal.awaits(task, trigger.seq):
            return
        if not await self.log.holds(SIGNALS, trigger.seq):
            return  # it was pruned, and we may have read its start but not its outcome
        if (due := signal.tasks[task].retry_at) and due > _now():
            raise RetryLater((due - _now()).total_seconds())

        conclude = await self._attempt(task, signal, patient=_now() - trigger.time < _PATIENCE)
        events = await self._record(
            subject, lambda now: conclude(now) if now.awaits(task, trigger.seq) else []
        )
        for event in events:
            if isinstance(event, pipeline.AttemptFailed):
                raise RetryLater((event.retry_at - _now()).total_seconds())
            if isinstance(event, pipeline.DeadLettered):
                about = {"event_id": event.event_id, "task": event.task}
                logger.warning("dead letter", **about, code=event.reason_code, reason=event.message)

    async def _attempt(self, task: str, signal: SignalState, *, patient: bool) -> Conclusion:
        started = time.perf_counter()
        try:
            if task == ENRICH:
                conclusion = await self._enrich(signal)
            elif task == CHOOSE:
                conclusion = partial(rules.choose, models=await self._enabled(), now=_now())
            else:
                conclusion = await self._ask(task, signal)
        except Unavailable:
            raise
        except Exception as error:
            if isinstance(error, Paced) and patient:  # our own budget: no failure of the signal's
                self.metrics.attempted(task, "PACED", time.perf_counter() - started)
                raise RetryLater(error.retry_after or 1) from None
            failure = _as_failure(error)
            self.metrics.attempted(task, failure.code, time.perf_counter() - started)
            jitter, now = random.random(), _now()
            return lambda state: rules.fail(state, task, failure, self.retries, jitter, now)
        self.metrics.attempted(task, "OK", time.perf_counter() - started)
        return conclusion

    async def _enrich(self, signal: SignalState) -> Conclusion:
        assert signal.received
        submitted = signal.received.signal
        if not (rejection := self.guards.against_age(submitted, _now())):
            enrichment = await self.market.enrich(submitted)
            if not (rejection := self.guards.against_drift(enrichment)):
                models = await self._enabled()
                return partial(rules.enrich, enrichment=enrichment, models=models, now=_now())
        return partial(rules.reject, rejection=rejection, now=_now())

    async def _enabled(self) -> list[str]:
        return [*await self.configs.enabled(), *([BASELINE] if self.with_baseline else [])]

    async def _ask(self, model: str, signal: SignalState) -> Conclusion:
        submitted, enrichment = rules.as_of(signal, _now())
        if rejection := self.guards.against_age(submitted, _now()):
            raise Failed(rejection.code, rejection.reason, permanent=True)
        if model == BASELINE and self.with_baseline:
            answer = baseline(submitted, enrichment)
        elif config := (await self.configs.enabled()).get(model):
            call = call_for(model, config, self.sealer)
            answer = await self.models.ask(call, submitted, enrichment)
        else:
            raise Failed("MODEL_DISABLED", "The model is no longer enabled", permanent=True)
        if isinstance(shown := answer.shown, Shown):
            by_digest = await _patiently(lambda: instructions.stored(self.log, shown))
            answer = answer.model_copy(update={"shown": by_digest})
        return partial(rules.decide, model=model, answer=answer, now=_now())

    async def _record(self, subject: str, conclude: Conclusion) -> Sequence[Event]:
        outcome = await _patiently(lambda: self.runner.execute(self.signals, subject, conclude))
        self.metrics.recorded(outcome.events)
        return outcome.events


async def _patiently(store: Callable[[], Awaitable[T]]) -> T:
    """An answer was paid for, so it is held through a short stall of the log."""
    for _ in range(_TRIES_TO_RECORD - 1):
        with suppress(Unavailable):
            return await store()
        await asyncio.sleep(1)
    return await store()


def _task_started_by(event: pipeline.SignalEvent) -> str:
    if isinstance(event, pipeline.DeadLetterRetried):
        return event.task
    return event.model if isinstance(event, pipeline.ModelAsked) else ENRICH


def _as_failure(error: Exception) -> Failed:
    """A fault of ours ends in the dead-letter queue too, where it is seen."""
    if isinstance(error, Failed):
        return error
    logger.error("attempt failed", exc_info=error)
    return Failed("INTERNAL_ERROR", f"Unexpected {type(error).__name__}: see the server's log")


def _now() -> datetime:
    return datetime.now(UTC)
