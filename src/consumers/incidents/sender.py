"""Turns incidents into alerts, and takes each to every target without one waiting for another."""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

import structlog
from prometheus_client import CollectorRegistry, Counter

from ...adapters.notifications import Receipts, Target, Tone
from ...core.errors import Failed, Unavailable
from ...core.log.events import Event
from ...core.log.log import Log
from ...core.log.runner import RuleRunner
from ...core.projecting.memory import ChangeWaiter
from ...core.waiting import first_of
from ...events.incidents import INCIDENTS, INCIDENTS_SUBJECT, AlertComposed, AlertDelivered
from ...projections.fleet.registry import BotRegistry
from ...projections.incidents.registry import IncidentRegistry
from ...projections.incidents.state import Delivery, OpenIncidents
from ...projections.incidents.targets import TargetHealth
from ...rules.incidents import alerts
from .liveness import Liveness

logger = structlog.get_logger()

FINISH_SECONDS = 5
"""How long an alert that is being sent may hold up a stop."""

_PAUSE_SECONDS = 0.1
_INCIDENTS_A_SECOND = 20_000
"""Each look visits every open incident, so with many the pause is longer."""
_MUTE_CHECK_SECONDS = 5
_TRIES_TO_RECORD = 30
_STUCK_SECONDS = 30
_STUCK_SENDING_SECONDS = 120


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
    health: TargetHealth
    composing: Liveness = field(default_factory=Liveness)
    _delivering: dict[str, Liveness] = field(default_factory=lambda: defaultdict(Liveness))
    _attempts: dict[str, asyncio.Task[None]] = field(default_factory=dict)
    """Each target's latest. It outlasts a lost lease, so that its outcome is still recorded."""
    _stopping: asyncio.Event = field(default_factory=asyncio.Event)
    _time_is_up: asyncio.Event = field(default_factory=asyncio.Event)
    _unmade: dict[str, str] = field(default_factory=dict)
    """Each target's next attempt. The log may hold it though we never heard that it was stored."""

    async def compose(self) -> None:
        while True:
            with self.composing.turn(_STUCK_SECONDS):
                await self._learn_mutes()
                state, now = await self.incidents.current(), await self._now()
                changes = ChangeWaiter(self.incidents, self.bots)
                muted = partial(self._muted, now=now)
                due = alerts.Unsent.of(state, muted).due(self.policy)
                if due and due <= now:
                    await self._decide(
                        partial(
                            alerts.compose,
                            muted=muted,
                            policy=self.policy,
                            now=now,
                            seniority=self._seniority,
                        )
                    )
                    continue
            waits = [(due - now).total_seconds()] if due else []
            waits += [_MUTE_CHECK_SECONDS] if state.unresolved else []  # a mute may run out
            await changes.wait(min(waits, default=None))
            await asyncio.sleep(_PAUSE_SECONDS + len(state.unresolved) / _INCIDENTS_A_SECOND)

    async def deliver(self, target: str) -> None:
        """One target's alerts, one at a time."""
        for outcome in ("delivered", "failed"):
            self.deliveries.labels(target, outcome)  # from 0, or the first would show in no rate
        if unfinished := self._attempts.get(target):
            await asyncio.wait([unfinished])
        started = await self._now()
        while not self._stopping.is_set():
            with self._delivering[target].turn(_STUCK_SENDING_SECONDS):
                state, now = await self.incidents.current(), await self._now()
                changes = ChangeWaiter(self.incidents)
                delivery, due = alerts.next_delivery(state, target, started) or (None, None)
                if delivery and due and due <= now and not self._stopping.is_set():
                    attempt = asyncio.create_task(self._attempt(target, delivery))
                    attempt.add_done_callback(lambda done: done.cancelled() or done.exception())
                    self._attempts[target] = attempt
                    await asyncio.shield(attempt)
                    continue
            await changes.wait((due - now).total_seconds() if due else None)

    async def finish(self) -> None:
        """Begin no more, and record what comes of those under way. One cut off is sent again."""
        self._stopping.set()
        asyncio.get_running_loop().call_later(FINISH_SECONDS, self._time_is_up.set)
        await asyncio.gather(*self._attempts.values(), return_exceptions=True)

    async def reaches_a_target(self) -> bool:
        for name, target in self.targets.items():
            if self._delivering[name].works and await self.health.is_taking(target.digest):
                return True
        return False

    async def drop_orphans(self) -> None:
        """Give up the alerts that wait for a target which has left the settings."""
        for target, outbox in list((await self.incidents.current()).outboxes.items()):
            for delivery in [] if target in self.targets else list(outbox.values()):
                await self._attempt(target, delivery)

    async def _attempt(self, target: str, delivery: Delivery) -> None:
        alert = delivery.alert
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
        return await self._send(self.targets[target], delivery)

    async def _send(self, target: Target, delivery: Delivery) -> None:
        alert, receipts = delivery.alert, Receipts(set(delivery.settled))
        is_first = not delivery.failures
        fail = partial(alerts.fail, alert.alert_id, target.name, settled=receipts.settled)
        sending = asyncio.create_task(target.send(alert.title, alert.body, _tone(alert), receipts))
        await first_of(asyncio.wait([sending]), self._time_is_up.wait())
        if sending.cancel():
            await asyncio.wait([sending])
            logger.warning("alert cut off, to be sent again", target=target.name)
            return await self._record(fail("botplane stopped before an answer came", final=False))
        try:
            sending.result()
        except Failed as failure:
            self.deliveries.labels(target.name, "failed").inc()
            logger.warning("alert not delivered", target=target.name, reason=failure.message)
            await self._record(fail(failure.message, final=failure.permanent))
            taking = receipts.reached
        else:
            self.deliveries.labels(target.name, "delivered").inc()
            await self._record([AlertDelivered(alert_id=alert.alert_id, target=target.name)])
            taking = True
        if taking or is_first:  # a retry that fails may speak only of one recipient, or one message
            with suppress(Unavailable):
                await self.health.note(target.digest, taking=taking)
        return None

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

    async def _learn_mutes(self) -> None:
        """If the bots' stream can be read no further, the mutes known so far must do."""
        position = self.bots.position
        try:
            await self.bots.catch_up()
        except Unavailable:
            if self.bots.position != position:
                raise

    def _muted(self, bot_id: str, now: datetime) -> bool:
        return bot_id in self.bots.muted and self.bots.of(bot_id).is_muted(now)

    def _seniority(self, bot_id: str) -> tuple[bool, datetime]:
        return self.bots.of(bot_id).seniority()


def _tone(alert: AlertComposed) -> Tone:
    return "failure" if alert.opened else "warning" if alert.reminded else "success"
