"""Brings each instance from its actual state to its desired state, and records what it sees.

It works from the present state, never from single events. So a crash at any step, a restored log
or a rebuild leads to the same place, and whatever is already right is left alone.
"""

import asyncio
import hashlib
from contextlib import suppress
from dataclasses import dataclass, field

import structlog

from ...adapters.instances.orchestrator import VOLUMES, DesiredState, Orchestrator, is_outage
from ...core.errors import Failed, OutsideUnavailable, Unavailable
from ...core.log.damage import Damaged
from ...core.log.log import Log
from ...core.log.runner import RuleRunner
from ...core.log.sealing import CannotUnseal, Sealer
from ...events.fleet import HEARTBEATS, bot_subject
from ...events.instances import (
    INSTANCES,
    REGISTRY,
    Pod,
    Status,
    bot_key_purpose,
    config_purpose,
    key_purpose,
)
from ...projections.fleet.registry import BotRegistry
from ...projections.instances.registry import InstanceBots, InstanceRegistry
from ...projections.instances.state import Instance, Instances
from ...projections.ssh.repository import SshRepository
from ...rules.instances import instances as rules
from ...rules.instances.keys import revoke_earlier
from .commands import InstanceCommands

logger = structlog.get_logger()

_AT_ONCE = 8
_FIRST_RETRY, _LONGEST_RETRY = 0.25, 30.0
_UNSETTLED_SECONDS = 5.0
_SETTLED_SECONDS = 300.0  # the watch reports changes; this is for any that it missed
_DELIVERIES, _DELIVERED = "botplane.reconciler.deliver", b"delivered"
_DELIVERY_SECONDS = 30


async def deliver_keys(log: Log, instance_id: int) -> None:
    """Have the reconciler try now, so that a restart would bring the SSH keys that the log has."""
    answer = await log.connection.ask(_DELIVERIES, b"%d" % instance_id, _DELIVERY_SECONDS)
    if answer != _DELIVERED:
        raise Failed("NOT_DELIVERED", answer.decode() or "No worker is reconciling the instance")


@dataclass
class _Loop:
    name: str
    generation: int
    busy: asyncio.Lock = field(default_factory=asyncio.Lock)
    wake: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass
class Reconciler:
    log: Log
    runner: RuleRunner
    instances: InstanceRegistry
    bots: BotRegistry
    sealer: Sealer
    orchestrator: Orchestrator
    ssh: SshRepository
    instance_commands: InstanceCommands
    public_url: str
    _loops: dict[int, _Loop] = field(default_factory=dict)
    _turn: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_AT_ONCE))

    async def run(self) -> None:
        """Keep a loop for each instance, and wake it when the desired state changes."""
        await self.instances.catch_up()
        self._loops.clear()
        async with asyncio.TaskGroup() as tasks:
            while True:
                position = self.instances.position
                for instance in self.instances.latest.by_id.values():
                    if (loop := self._loops.get(instance.id)) is None:
                        self._loops[instance.id] = _Loop(instance.name, instance.generation)
                        tasks.create_task(self._work(instance.id))
                    elif loop.generation != instance.generation:
                        loop.generation = instance.generation
                        loop.wake.set()
                await self.instances.moved_from(position)

    async def watch(self) -> None:
        """Wake the loop of an instance whose real state has changed."""

        def changed(name: str) -> None:
            for loop in self._loops.values():
                if loop.name == name:
                    loop.wake.set()

        try:
            await self.orchestrator.watch(changed)
        except Failed as failure:
            raise OutsideUnavailable(failure.message) from None

    async def answer(self) -> None:
        """Answer `deliver_keys`, from whichever process it is called in."""
        async with self.log.connection.answering(_DELIVERIES, self._deliver_keys) as lost:
            await lost.wait()
        raise Unavailable("The connection to NATS was lost")

    async def _deliver_keys(self, instance_id: bytes) -> bytes:
        if (loop := self._loops.get(int(instance_id))) is None:
            return b""
        async with loop.busy:
            try:
                await self._pass(int(instance_id))
            except (Failed, CannotUnseal, Unavailable) as failure:
                loop.wake.set()  # its loop goes on trying
                return str(failure).encode()
        return _DELIVERED

    async def _work(self, instance_id: int) -> None:
        loop, retry = self._loops[instance_id], _FIRST_RETRY
        while instance_id in self.instances.latest.by_id:
            loop.wake.clear()
            generation = loop.generation
            try:
                async with loop.busy:
                    await self._begin_grace(instance_id)
                    async with self._turn:
                        pause = await self._pass(instance_id)
                retry = _FIRST_RETRY
            except Exception as error:
                expected = isinstance(error, Failed | Unavailable | CannotUnseal)
                if retry == _FIRST_RETRY:
                    about = {"instance": loop.name, "reason": str(error)}
                    logger.warning("cannot reconcile", **about, exc_info=not expected)
                pause, retry = retry, min(retry * 2, _LONGEST_RETRY)
                if loop.generation == generation:
                    loop.wake.clear()  # or our own half-done writes would undo the back-off
            with suppress(TimeoutError):
                await asyncio.wait_for(loop.wake.wait(), pause)
        del self._loops[instance_id]

    async def _begin_grace(self, instance_id: int) -> None:
        """Without waiting for a turn, or a bot that obeys at once would be started again first."""
        state = self.instances.latest
        instance = state.by_id.get(instance_id)
        if instance and instance.grace_until and instance.accepted != instance.generation:
            with suppress(Failed, CannotUnseal):  # the pass meets it too, and records it
                await self.orchestrator.let_finish(
                    self._desired(state, instance), instance.asked_at
                )

    async def _pass(self, instance_id: int) -> float:
        """One attempt. Gives the seconds until the next, if nothing wakes it sooner."""
        state = await self.instances.current()
        if (instance := state.by_id.get(instance_id)) and instance.running:
            state = await self.instance_commands.take()  # a STOP may have come while no worker ran
        if (instance := state.by_id.get(instance_id)) is None:
            return 0
        try:
            return await (
                self._remove(instance) if instance.deleting else self._apply(state, instance)
            )
        except (Failed, CannotUnseal) as error:
            # If we merely cannot look, an instance that was running is presumably running still.
            blind = isinstance(error, Failed) and is_outage(error)
            if not (blind and instance.accepted == instance.generation):
                await self._record(instance, "error", str(error), accepted=False)
            raise

    async def _apply(self, state: Instances, instance: Instance) -> float:
        try:
            await self.log.require_whole(INSTANCES)
            await self.ssh.key_of(instance)
        except Damaged:  # what is lost may have been a stop, so only stopping is safe
            if instance.running:
                raise
        desired = self._desired(state, instance)
        if not instance.accepted:
            key = desired.environment["BOTPLANE_API_KEY"]
            await self.runner.execute(
                InstanceBots(self.bots, self.instances),
                bot_subject(instance.name),
                lambda known: rules.register_bot(known, instance.spec, key),
            )
        if (left := await self._grace_left(instance, desired)) > 0:
            status = instance.starting if instance.running else "stopping"
            await self._record(instance, status, None, instance.pod, accepted=True)
            return min(left, _UNSETTLED_SECONDS)
        if instance.running:
            await self.instance_commands.claim(instance)
        try:
            await self.orchestrator.apply(desired)
        except Failed as failure:
            # A stop that has worked is done, whatever else is amiss. A start will bring that up.
            if (
                desired.running
                or is_outage(failure)
                or (await self.orchestrator.observe(desired)).phase != "stopped"
            ):
                raise
        seen = await self.orchestrator.observe(desired)
        status = instance.starting if seen.phase == "starting" else seen.phase
        if instance.earlier_keys and seen.phase in ("running", "stopped"):
            await self.runner.execute(
                self.bots, bot_subject(instance.name), lambda bot: revoke_earlier(bot, instance)
            )
        await self._record(instance, status, seen.cause, seen.pod, accepted=True)
        return _UNSETTLED_SECONDS if seen.phase in ("starting", "stopping") else _SETTLED_SECONDS

    async def _grace_left(self, instance: Instance, desired: DesiredState) -> float:
        """The seconds that its process still has to end by itself."""
        until = instance.grace_until
        if not (until and await self.orchestrator.let_finish(desired, instance.asked_at)):
            return 0
        return (until - (await self.log.head(INSTANCES)).now).total_seconds()

    async def _remove(self, instance: Instance) -> float:
        """The bot goes last, so that none of the instance's heartbeats can bring it back."""
        await self.log.require_whole(INSTANCES)
        if not await self.orchestrator.remove(instance.id, instance.name):
            await self._record(instance, "stopping", None, accepted=True)
            return _UNSETTLED_SECONDS
        await self.instance_commands.conclude_removed(instance)
        head = await self.log.head(HEARTBEATS)
        until = head.last_time if head.messages else None
        await self.runner.execute(
            InstanceBots(self.bots, self.instances),
            bot_subject(instance.name),
            lambda known: rules.delete_bot(known, instance, until),
        )
        await self.runner.execute(
            self.instances, REGISTRY, lambda state: rules.finish_removal(state, instance.id)
        )
        return 0

    async def _record(
        self,
        instance: Instance,
        status: Status,
        cause: str | None,
        pod: Pod | None = None,
        *,
        accepted: bool,
    ) -> None:
        await self.runner.execute(
            self.instances,
            REGISTRY,
            lambda state: rules.observe(state, instance, status, cause, pod, accepted=accepted),
        )

    def _desired(self, state: Instances, instance: Instance) -> DesiredState:
        spec, name, unseal = instance.spec, instance.name, self.sealer.unseal
        keys = {
            f"{service.upper()}_API_KEY": unseal(sealed, key_purpose(service))
            for service, sealed in state.keys_of(instance).items()
        }
        identity = {
            "BOTPLANE_URL": self.public_url,
            "BOTPLANE_BOT_ID": name,
            "BOTPLANE_API_KEY": unseal(spec.bot_key, bot_key_purpose(name)),
        }
        revision = hashlib.sha256(f"{instance.revision} {self.public_url}".encode())
        return DesiredState(
            id=instance.id,
            name=name,
            running=instance.running,
            revision=revision.hexdigest()[:16],
            cpu_request=spec.resources.cpu_request,
            cpu_limit=spec.resources.cpu_limit,
            memory_request=spec.resources.memory_request,
            memory_limit=spec.resources.memory_limit,
            storage={volume: getattr(spec.resources, f"storage_{volume}") for volume in VOLUMES},
            nodeport_chrome=spec.nodeport_chrome,
            nodeport_terminal=spec.nodeport_terminal,
            environment=keys | identity,
            authorized_keys=tuple(key.public for key in self.ssh.setups.latest(instance.id).keys),
            config=unseal(instance.config, config_purpose(name)),
        )
