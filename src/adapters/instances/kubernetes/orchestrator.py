"""The orchestrator's calls, each put together from the modules beside this one."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from datetime import UTC, datetime

from ....core.errors import Failed
from ..orchestrator import DesiredState, Observed
from . import manifests, objects
from .api import KINDS, Api
from .failures import reported, safe_line
from .labels import OURS, belongs, selector
from .logs import Logs
from .status import is_finishing, judge
from .watching import Watcher


class Kubernetes:
    def __init__(self, namespace: str, image: str) -> None:
        self._image = image
        self._api = Api(namespace)
        self._logs = Logs(self._api)
        self._watchers = [Watcher(self._api, kind) for kind in KINDS]

    async def apply(self, desired: DesiredState) -> None:
        """It ends at the first failure, or a new revision could start with an old Secret."""
        with reported(desired):
            try:
                for wanted in manifests.in_creation_order(desired, self._image):
                    await objects.ensure(self._api, desired.id, wanted)
            except Exception:
                if not desired.running:
                    with suppress(Failed):
                        await objects.scale_to_zero(self._api, desired.id, desired.name)
                raise

    async def let_finish(self, desired: DesiredState, started_by: datetime) -> bool:
        """A Deployment's containers are always started again, so all we can do is to notice."""
        with reported(desired):
            pods, _ = await self._api.find("Pod", selector(desired.id, desired.name))
            return any(is_finishing(desired, pod, started_by) for pod in pods)

    async def remove(self, id: int, name: str) -> bool:
        with reported():
            parts = manifests.in_deletion_order(name)
            gone = [await objects.discard(self._api, id, *part) for part in parts]
            pods, _ = await self._api.find("Pod", selector(id, name))
            return all(gone) and not pods

    async def observe(self, desired: DesiredState) -> Observed:
        with reported(desired):
            live = await self._api.get("Deployment", desired.name)
            deployment = live if live and belongs(live, desired.id) else None
            pods, _ = await self._api.find("Pod", selector(desired.id, desired.name))
            seen = judge(desired, deployment, pods, datetime.now(UTC))
            return Observed(seen.phase, seen.cause and safe_line(seen.cause, desired), seen.pod)

    async def watch(self, changed: Callable[[str], None]) -> None:
        with reported():
            try:
                async with asyncio.TaskGroup() as group:
                    for watcher in self._watchers:
                        group.create_task(watcher.run(changed))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    async def logs(self, id: int, name: str, tail: int, follow: bool) -> AsyncGenerator[str]:
        return await self._logs.open(id, name, tail, follow)

    async def ping(self) -> None:
        with reported():
            await self._api.find("Deployment", OURS, limit=1)

    async def close(self) -> None:
        await self._api.close()
