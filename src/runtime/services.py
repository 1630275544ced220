"""Background work that is started again whenever it fails."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import structlog
from prometheus_client import CollectorRegistry, Counter

from ..core.errors import OutsideUnavailable, Unavailable, UnknownEvent
from ..core.log.damage import Damaged
from .errors import CannotRun

logger = structlog.get_logger()

Work = Callable[[], Awaitable[None]]

_FIRST_PAUSE = 0.05
_OUTAGE_PAUSE = 0.5
_FAULT_PAUSE = 30
_STEADY_SECONDS = 10
_RECOVERED_SECONDS = 5


@dataclass(eq=False)
class _Streak:
    """A service's latest failures in a row."""

    error: Exception | None = None
    since: float = 0
    restarted_at: float = -math.inf
    """When it was or will be started again."""
    lasted: float = 0

    def add(self, error: Exception, started: float, pause: float) -> None:
        now = time.monotonic()
        if self.error is None or now - started > _STEADY_SECONDS:
            self.since = now
        self.error, self.restarted_at, self.lasted = error, now + pause, now - started

    def goes_on(self, now: float) -> bool:
        """It is over once an attempt has outlasted the one before."""
        return now < self.restarted_at + min(self.lasted, _STEADY_SECONDS) + 1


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
        self._last_steps: list[tuple[Work, float]] = []
        self._streaks: dict[_Streak, str] = {}
        """Of each running service, with its name."""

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

    def before_stop(self, work: Work, *, seconds: float) -> None:
        """A last step, for which every service still runs and every lease is still held."""
        self._last_steps.append((work, seconds))

    def failure(self, name: str) -> Exception | None:
        """Why a service failed, unless it has run for a few seconds since."""
        since = time.monotonic() - _RECOVERED_SECONDS
        streaks = (streak for streak, its_name in self._streaks.items() if its_name == name)
        return next((each.error for each in streaks if each.restarted_at > since), None)

    def failing(self) -> dict[str, Exception]:
        """The services that have done nothing but fail for a while, each with the latest cause.

        Not those that wait for a damaged log or for an outside system, which are told of apart.
        """
        now = time.monotonic()
        return {
            name: streak.error
            for streak, name in self._streaks.items()
            if streak.error
            and streak.goes_on(now)
            and now - streak.since >= _STEADY_SECONDS
            and not isinstance(streak.error, Damaged | OutsideUnavailable)
        }

    def _task(self, name: str, work: Work, stopping: asyncio.Event) -> asyncio.Task[None]:
        failures, streak = self._failures.labels(name), _Streak()

        def failed(error: Exception, started: float, pause: float) -> None:
            failures.inc()
            streak.add(error, started, pause)

        task = asyncio.create_task(_persist(name, work, failed, stopping), name=name)
        self._streaks[streak] = name
        task.add_done_callback(lambda _: self._streaks.pop(streak))
        return task

    async def stop(self) -> None:
        try:
            await asyncio.gather(*(_last_step(*step) for step in self._last_steps))
        finally:
            await _stop(self._tasks, self._stopping)


async def _last_step(work: Work, seconds: float) -> None:
    with suppress(Unavailable, TimeoutError):
        await asyncio.wait_for(work(), seconds)


async def _stop(tasks: list[asyncio.Task[None]], stopping: asyncio.Event) -> None:
    stopping.set()
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=2)


async def _persist(
    name: str,
    work: Work,
    failed: Callable[[Exception, float, float], None],
    stopping: asyncio.Event,
) -> None:
    """Run `work` until it returns, logging each kind of failure once while it repeats."""
    pause, reported = _FIRST_PAUSE, ""
    while True:
        started = time.monotonic()
        try:
            return await work()
        except Exception as error:
            if stopping.is_set():  # it failed while being stopped, which used up the cancellation
                return None
            if time.monotonic() - started > _STEADY_SECONDS:
                pause, reported = _FIRST_PAUSE, ""
            outage = isinstance(error, Unavailable | CannotRun)
            if repr(error) != reported:
                reported = repr(error)
                expected = outage or isinstance(error, UnknownEvent)
                report = logger.warning if outage else logger.error
                report("interrupted", service=name, reason=str(error), exc_info=not expected)
            pause = min(pause * 2, _OUTAGE_PAUSE if outage else _FAULT_PAUSE)
            failed(error, started, pause)
        await asyncio.sleep(pause)
