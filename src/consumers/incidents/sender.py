"""Turns incidents into alerts, and takes each to every target without one waiting for another."""

import asyncio
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

import structlog
from prometheus_client import CollectorRegistry, Counter

from ...adapters.notifications import Target, Tone
from ...core.errors import Failed, Unavailable
from ...core.log.events import Event
from ...core.log.log import Log
from ...core.log.runner import RuleRunner
from ...core.projecting.memory import ChangeWaiter
from ...events.fleet import bot_subject
from ...events.incidents import INCIDENTS, INCIDENTS_SUBJECT, AlertComposed, AlertDelivered
from ...projections.fleet.registry import BotRegistry
from ...projections.incidents.registry import IncidentRegistry
from ...projections.incidents.state import Delivery, OpenIncidents
from ...rules.incidents import alerts

logger = structlog.get_logger()

_PAUSE_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 300
_MUTE_CHECK_SECONDS = 5
_TRIES_TO_RECORD = 30


def deliveries_counter(registry: CollectorRegistry) -> Counter:
    return Counter(
        "botplane_alerts", "Attempts to send an alert", ["target", "outcome"], registry=registry
    )


@dataclass(frozen=True)
class AlertSender:
    log: Log
    runner: RuleRunner
    incidents: IncidentRegistry
    bots: BotRegistry
    targets: Mapping[str, Target]
    policy: alerts.Policy
    deliveries: Counter
    _unmade: dict[str, str] = field(default_factory=dict)
    """Each target's next attempt. The log may hold it though we never heard that it was stored."""

    async def compose(self) -> None:
        while True:
            await self.bots.catch_up()
            state, now = await self.incidents.current(), await self._now()
            changes = ChangeWaiter(self.incidents, self.bots)
            muted = partial(self._muted, now=now)
            due = alerts.Unsent.of(state, muted).due(self.policy)
            if due and due <= now:
                await self._decide(
                    partial(alerts.compose, muted=muted, policy=self.policy, now=now)
                )
                continue
            waits = [(due - now).total_seconds()] if due else []
            waits += [_MUTE_CHECK_SECONDS] if state.unresolved else []  # a mute may run out
            await changes.wait(min(waits, default=None))
            await asyncio.sleep(_PAUSE_SECONDS)

    async def deliver(self, target: str) -> None:
        """One target's alerts, in order."""
        for outcome in ("delivered", "failed"):
            self.deliveries.labels(target, outcome)  # from 0, or the first would show in no rate
        while True:
            outbox = (await self.incidents.current()).outboxes[target]
            if outbox:
                await self._attempt(target, next(iter(outbox.values())))
            else:
                await ChangeWaiter(self.incidents).wait()

    async def drop_orphans(self) -> None:
        """Give up the alerts that wait for a target which has left the settings."""
        for target, outbox in list((await self.incidents.current()).outboxes.items()):
            for delivery in [] if target in self.targets else list(outbox.values()):
                await self._attempt(target, delivery)

    async def _attempt(self, target: str, delivery: Delivery) -> None:
        alert, failures = delivery.alert, delivery.failures
        attempt = self._unmade.setdefault(target, secrets.token_hex(4))
        if reason := alerts.reason_to_give_up(
            delivery, attempt, target in self.targets, await self._now()
        ):
            logger.warning("alert given up", target=target, reason=reason)
            return await self._record(alerts.fail(alert.alert_id, target, reason, final=True))
        dispatch = partial(alerts.dispatch, alert_id=alert.alert_id, target=target, attempt=attempt)
        if not (delivery.attempt == attempt or await self._decide(dispatch)):
            return None
        del self._unmade[target]
        try:
            await self.targets[target].send(alert.title, alert.body, _tone(alert))
        except Failed as failure:
            self.deliveries.labels(target, "failed").inc()
            logger.warning("alert not delivered", target=target, reason=failure.message)
            final = failure.permanent
            await self._record(alerts.fail(alert.alert_id, target, failure.message, final=final))
            await asyncio.sleep(0 if final else min(2**failures, _LONGEST_RETRY_SECONDS))
        else:
            self.deliveries.labels(target, "delivered").inc()
            await self._record([AlertDelivered(alert_id=alert.alert_id, target=target)])

    async def _record(self, outcome: Sequence[Event]) -> None:
        """Held through a stall of the log: a failure that went unrecorded would not be retried."""
        for tries_left in reversed(range(_TRIES_TO_RECORD)):
            try:
                await self._decide(lambda _: outcome)
                return
            except Unavailable:
                if not tries_left:
                    raise
                await asyncio.sleep(1)

    async def _decide(self, decide: Callable[[OpenIncidents], Sequence[Event]]) -> Sequence[Event]:
        return (await self.runner.execute(self.incidents, INCIDENTS_SUBJECT, decide)).events

    async def _now(self) -> datetime:
        return (await self.log.head(INCIDENTS)).now

    def _muted(self, bot_id: str, now: datetime) -> bool:
        return self.bots.known(bot_subject(bot_id))[0].is_muted(now)


def _tone(alert: AlertComposed) -> Tone:
    return "failure" if alert.opened else "warning" if alert.reminded else "success"
