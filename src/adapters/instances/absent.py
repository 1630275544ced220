"""The orchestrator of a process that has none. Requests stay in the log until a worker has one."""

from typing import Any, NoReturn

from ...core.errors import Failed

REASON = "This process has no orchestrator: set BOTPLANE_ORCHESTRATOR=kubernetes"


class NoOrchestrator:
    async def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Failed("no_orchestrator", REASON, permanent=True)

    apply = let_finish = remove = observe = watch = logs = ping = _refuse

    async def close(self) -> None:
        pass
