"""Claims the connections that nobody holds, keeps them, and answers requests about them.

A claim names a worker, and holds for as long as that worker's own lease does. A worker that cannot
renew it closes all its connections, before another may take over.
"""

import asyncio
import secrets
from contextlib import suppress
from functools import partial

import structlog

from ...core.errors import Unavailable
from ...core.log.leases import LEASE_SECONDS, holding
from ...core.projecting.memory import ChangeWaiter
from ...core.waiting import first_of
from ...events.ssh import LINKS, LinkStatus, Target, WorkerPresent, presence_subject, status_subject
from ...projections.instances.registry import InstanceRegistry
from ...projections.instances.state import Instance
from ...projections.ssh.links import Sample
from ...projections.ssh.repository import SshRepository
from ...rules.ssh import Reply, Request, request_subject
from . import actions
from .link import SYSTEM, ClaimLost, Link, LinkSettings, moved

logger = structlog.get_logger()

_REVIEW_SECONDS = 2
_QUEUE_SECONDS = 15
_DAY = 86_400


class LinkManager:
    def __init__(
        self,
        repository: SshRepository,
        instances: InstanceRegistry,
        settings: LinkSettings,
        deliver: actions.Deliver,
    ) -> None:
        self._repository = repository
        self._log = repository.views.log
        self._instances = instances
        self._settings = settings
        self._deliver = deliver
        self._name = secrets.token_hex(8)
        self._links: dict[int, tuple[Link, asyncio.Task[None]]] = {}
        self._claiming = asyncio.Lock()

    async def run(self) -> None:
        """Any failure, such as a lease that could not be renewed, closes every connection."""
        await self._instances.catch_up()
        await self._repository.setups.catch_up()
        subject = request_subject(self._name)
        async with self._log.connection.answering(subject, self._answer) as lost:
            while not lost.is_set():
                changes = ChangeWaiter(self._instances, self._repository.setups)
                if self._wanted():
                    await holding(self._present, partial(self._keep_links, lost), exclusive=False)
                else:
                    await first_of(changes.wait(), lost.wait())
        raise Unavailable("The connection to NATS was lost")

    async def _keep_links(self, lost: asyncio.Event) -> None:
        """For as long as there is a connection to keep."""
        try:
            while (self._wanted() or self._links) and not lost.is_set():
                changes = ChangeWaiter(self._instances, self._repository.setups)
                await self._claim_some([i for i in self._wanted() if i.id not in self._links])
                self._review_links()
                await first_of(changes.wait(), lost.wait(), seconds=_REVIEW_SECONDS)
                # So that the least busy worker claims first.
                await asyncio.sleep(min(0.01 * len(self._links), 0.5))
        finally:
            if held := [task for _, task in self._links.values()]:
                for task in held:
                    task.cancel()
                await asyncio.wait(held)

    def _review_links(self) -> None:
        for instance_id, (link, task) in self._links.items():
            owner = self._repository.links.known(status_subject(instance_id))[0].status.owner
            if owner not in (None, self._name):
                task.cancel()  # we were frozen, and another took over
            elif self._target(instance_id) != link.target:
                link.wake.set()

    def _wanted(self) -> list[Instance]:
        return [each for each in self._instances.latest.by_id.values() if self._target(each.id)]

    def _target(self, instance_id: int) -> Target | None:
        instance = self._instances.latest.by_id.get(instance_id)
        setup = self._repository.setups.latest(instance_id)
        return setup.target_of(instance, self._repository.pod_port) if instance else None

    async def _present(self, seconds: float) -> None:
        await self._log.publish(
            presence_subject(self._name), WorkerPresent(seconds=seconds).encode()
        )

    async def _claim_some(self, instances: list[Instance]) -> None:
        links, now = self._repository.links, (await self._log.head(LINKS)).now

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
                outcome = await self._repository.runner.execute(
                    links, status_subject(instance.id), claim
                )
                await links.catch_up()  # or our own claim would look like another's
                for status in outcome.events:
                    assert isinstance(status, LinkStatus)
                    link = Link(self._repository, self._settings, instance, status)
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
                    await actions.remove_spare_keys_if_due(link, self._deliver)
                with suppress(TimeoutError):
                    await asyncio.wait_for(link.wake.wait(), pause)
        except (ClaimLost, Unavailable) as error:
            logger.warning("SSH connection released", instance=instance.name, reason=repr(error))
        except Exception:
            logger.exception("SSH link failed", instance=instance.name)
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
        except (ClaimLost, Unavailable):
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
        await self._repository.views.warm.wait()
        while True:
            await self._repository.purge(self._repository.retention_days, SYSTEM.username)
            await asyncio.sleep(_DAY)
