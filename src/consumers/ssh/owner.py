"""Claims the connections that nobody holds, keeps them, and answers requests about them.

A claim names a worker, and holds while that worker keeps saying that it is there. A worker that
cannot say so in time lets go of everything, before another may take over.
"""

import asyncio
import secrets
from contextlib import suppress

import structlog

from ...commands.ssh import Reply, Request, SshDesk, request_subject
from ...events.errors import Unavailable
from ...events.ssh import LINKS, LinkStatus, Target, WorkerPresent, presence_subject, status_subject
from ...events.waiting import first_of
from ...projections.instances.registry import Instance, Registry
from ...projections.memory import Lookout
from ...projections.ssh.links import Sample
from . import actions
from .link import SYSTEM, Dispossessed, Link, Upkeep, moved

logger = structlog.get_logger()

LEASE_SECONDS = 8
_RENEW_SECONDS = 2
_QUEUE_SECONDS = 15
_DAY = 86_400


class Owner:
    def __init__(
        self, desk: SshDesk, registry: Registry, upkeep: Upkeep, deliver: actions.Deliver
    ) -> None:
        self._desk = desk
        self._log = desk.views.log
        self._registry = registry
        self._upkeep = upkeep
        self._deliver = deliver
        self._name = secrets.token_hex(8)
        self._links: dict[int, tuple[Link, asyncio.Task[None]]] = {}
        self._claiming = asyncio.Lock()

    async def run(self) -> None:
        """Any failure, such as a lease that could not be renewed, closes every connection."""
        await self._registry.catch_up()
        await self._desk.setups.catch_up()
        try:
            async with self._log.connection.answering(
                request_subject(self._name), self._answer
            ) as lost:
                while not lost.is_set():
                    await self._round(lost)
        finally:
            held = [task for _, task in self._links.values()]
            for task in held:
                task.cancel()
            if held:
                with suppress(Unavailable, TimeoutError):
                    await asyncio.wait_for(self._present(0), 1)
                await asyncio.wait(held)
        raise Unavailable("The connection to NATS was lost")

    async def _round(self, lost: asyncio.Event) -> None:
        lookout = Lookout(self._registry, self._desk.setups)
        wanted = [each for each in self._registry.latest.by_id.values() if self._target(each.id)]
        if wanted or self._links:
            await self._present(LEASE_SECONDS)
            await self._claim_some([each for each in wanted if each.id not in self._links])
        for instance_id, (link, task) in self._links.items():
            owner = self._desk.links.known(status_subject(instance_id))[0].status.owner
            if owner not in (None, self._name):
                task.cancel()  # we were frozen, and another took over
            elif self._target(instance_id) != link.target:
                link.wake.set()
        pause = _RENEW_SECONDS if wanted or self._links else None
        await first_of(lookout.news(), lost.wait(), seconds=pause)
        await asyncio.sleep(min(0.01 * len(self._links), 0.5))  # the least busy worker claims first

    def _target(self, instance_id: int) -> Target | None:
        instance = self._registry.latest.by_id.get(instance_id)
        setup = self._desk.setups.latest(instance_id)
        return setup.target_of(instance, self._desk.pod_port) if instance else None

    async def _present(self, seconds: float) -> None:
        await self._log.publish(
            presence_subject(self._name), WorkerPresent(seconds=seconds).encode()
        )

    async def _claim_some(self, instances: list[Instance]) -> None:
        links, now = self._desk.links, (await self._log.head(LINKS)).now

        def claim(sample: Sample) -> list[LinkStatus]:
            if links.is_held(sample.status, now) and sample.status.owner != self._name:
                return []
            return [
                moved(sample.status, "disconnected").model_copy(
                    update={"owner": self._name, "tunnels": []}
                )
            ]

        for instance in instances:
            if links.status(instance.id, now).owner not in (None, self._name):
                continue
            async with self._claiming:
                outcome = await self._desk.commands.execute(
                    links, status_subject(instance.id), claim
                )
                await links.catch_up()  # or our own claim would look like another's
                for status in outcome.events:
                    assert isinstance(status, LinkStatus)
                    link = Link(self._desk, self._upkeep, instance, status)
                    self._links[instance.id] = (link, asyncio.create_task(self._keep(link)))

    async def _keep(self, link: Link) -> None:
        instance = link.instance
        try:
            while True:
                async with link.turn:
                    link.wake.clear()
                    if (target := self._target(instance.id)) is None:
                        return await link.give_up()
                    pause = await link.step(target)
                    await actions.tidy_now_and_then(link, self._deliver)
                with suppress(TimeoutError):
                    await asyncio.wait_for(link.wake.wait(), pause)
        except (Dispossessed, Unavailable) as error:
            logger.warning("SSH connection let go", instance=instance.name, reason=repr(error))
        except Exception:
            logger.exception("SSH upkeep failed", instance=instance.name)
            await asyncio.sleep(LEASE_SECONDS)  # before it is claimed again
        finally:
            link.close()
            del self._links[instance.id]

    async def _answer(self, body: bytes) -> bytes:
        """An empty answer says that we do not hold that connection, or that it is busy."""
        request = Request.model_validate_json(body)
        async with self._claiming:  # its sender may have seen our claim before we have the link
            if request.instance_id not in self._links:
                return b""
            link, _ = self._links[request.instance_id]
        try:
            await asyncio.wait_for(link.turn.acquire(), _QUEUE_SECONDS)
        except TimeoutError:  # or it would be carried out long after its sender gave up
            return b""
        try:
            target = self._target(request.instance_id)
            if target is None or request.instance_id not in self._links:
                return b""
            return (await self._perform(link, target, request)).model_dump_json().encode()
        except (Dispossessed, Unavailable):
            link.wake.set()
            return b""
        finally:
            link.turn.release()

    async def _perform(self, link: Link, target: Target, request: Request) -> Reply:
        await link.aim_at(target)
        if request.action == "rotate":
            return await actions.rotate(link, request.actor, self._deliver)
        act = actions.test if request.action == "test" else actions.reconnect
        reply = await act(link, request.actor)
        if link.connection is None:
            link.wake.set()
        return reply

    async def purge_daily(self) -> None:
        await self._desk.views.warm.wait()
        while True:
            await self._desk.purge(self._desk.retention_days, SYSTEM.username)
            await asyncio.sleep(_DAY)
