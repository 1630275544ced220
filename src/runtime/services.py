"""Background work that is started again whenever it fails."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping

import structlog
from prometheus_client import CollectorRegistry, Counter

from ..core.errors import Unavailable, UnknownEvent
from .errors import CannotRun

logger = structlog.get_logger()

Work = Callable[[], Awaitable[None]]

_FIRST_PAUSE = 0.05
_OUTAGE_PAUSE = 0.5
_FAULT_PAUSE = 30
_STEADY_SECONDS = 10


class Services:
    def __init__(self, registry: CollectorRegistry | None = None) -> None:
        self._failures = Counter(
            "botplane_service_failures",
            "Times that background work failed",
            ["service"],
            registry=registry,
        )
        self._stopping = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    def start(self, name: str, work: Work) -> None:
        """`name` is the value of a metric's label, so it never changes once released."""
        self._tasks.append(self._task(name, work, self._stopping))

    async def run(self, works: Mapping[str, Work]) -> None:
        """Keep these going until this call is cancelled."""
        stopping = asyncio.Event()
        tasks = [self._task(name, work, stopping) for name, work in works.items()]
        try:
            await stopping.wait()
        finally:
            await _stop(tasks, stopping)

    def _task(self, name: str, work: Work, stopping: asyncio.Event) -> asyncio.Task[None]:
        failures = self._failures.labels(name)
        return asyncio.create_task(_persist(name, work, failures, stopping), name=name)

    async def stop(self) -> None:
        await _stop(self._tasks, self._stopping)


async def _stop(tasks: list[asyncio.Task[None]], stopping: asyncio.Event) -> None:
    stopping.set()
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=2)


async def _persist(name: str, work: Work, failures: Counter, stopping: asyncio.Event) -> None:
    """Run `work` until it returns, logging each kind of failure once while it repeats."""
    pause, reported = _FIRST_PAUSE, ""
    while True:
        started = time.monotonic()
        try:
            return await work()
        except Exception as error:
            if stopping.is_set():  # it failed while being stopped, which used up the cancellation
                return None
            failures.inc()
            if time.monotonic() - started > _STEADY_SECONDS:
                pause, reported = _FIRST_PAUSE, ""
            outage = isinstance(error, Unavailable | CannotRun)
            if repr(error) != reported:
                reported = repr(error)
                expected = outage or isinstance(error, UnknownEvent)
                report = logger.warning if outage else logger.error
                report("interrupted", service=name, reason=str(error), exc_info=not expected)
            pause = min(pause * 2, _OUTAGE_PAUSE if outage else _FAULT_PAUSE)
        await asyncio.sleep(pause)
