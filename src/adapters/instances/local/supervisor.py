"""Keeps one revision of an instance running until it is told to stop."""

import asyncio
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import structlog

from ..orchestrator import DesiredState, Observed
from .environment import environment_of, secrets_of
from .home import Home
from .logfile import LogFile
from .output import Output
from .process import Process

logger = structlog.get_logger()

UP_SECONDS = 0.2
"""A process that exits sooner never shows as running."""
STEADY_SECONDS = 10.0
FIRST_DELAY_SECONDS = 0.5
LONGEST_DELAY_SECONDS = 30.0
CRASH_LOOP_EXITS = 3


class Supervisor:
    def __init__(
        self,
        desired: DesiredState,
        command: Sequence[str],
        home: Home,
        log: LogFile,
        changed: Callable[[], None],
        earlier: Sequence[asyncio.Task[None]],
    ) -> None:
        """It starts nothing until the `earlier` tasks are done."""
        self.desired = desired
        self.observed = Observed("starting")
        self._command = command
        self._home = home
        self._log = log
        self._changed = changed
        self._process: Process | None = None
        self._started_at = datetime.now(UTC)
        self._stopping = asyncio.Event()
        self._quick_exits = 0
        self._delay = FIRST_DELAY_SECONDS
        self.task = asyncio.create_task(self._supervise(earlier))

    def stop(self, grace: float) -> None:
        self._stopping.set()
        if self._process:
            self._process.stop(grace)

    def started_after(self, moment: datetime) -> bool:
        return self._started_at > moment and not self._stopping.is_set()

    def let_finish(self, started_by: datetime) -> bool:
        """Whether its process was started by then. If so, that is its last."""
        if not self._process or self._started_at > started_by:
            return False
        self._stopping.set()
        return True

    async def _supervise(self, earlier: Sequence[asyncio.Task[None]]) -> None:
        if earlier:
            await asyncio.wait(earlier)
        while not self._stopping.is_set():
            try:
                await self._run_once()
            except OSError as error:
                self._show(
                    Observed("error", f"Cannot run {self._command[0]}: {error.strerror or error}")
                )
            with suppress(TimeoutError):
                async with asyncio.timeout(self._delay):
                    await self._stopping.wait()
            self._delay = min(self._delay * 2, LONGEST_DELAY_SECONDS)

    async def _run_once(self) -> None:
        if not self._home.is_ours():
            raise OSError("its folder is gone, or no longer holds its id")
        self._home.write_config(self.desired.config)
        output = Output(secrets_of(self.desired), self._log.append)
        self._process, self._started_at = Process(self._home, output), datetime.now(UTC)
        timers: list[asyncio.TimerHandle] = []

        def started() -> None:
            loop = asyncio.get_running_loop()
            timers.append(loop.call_later(UP_SECONDS, self._came_up))
            timers.append(loop.call_later(STEADY_SECONDS, self._ran_steadily))

        began = time.monotonic()
        try:
            environment = environment_of(self.desired, self._home)
            status = await self._process.run(self._command, environment, started)
        finally:
            self._process = None
            for timer in timers:
                timer.cancel()
        if not self._stopping.is_set():
            self._exited(status, time.monotonic() - began)

    def _came_up(self) -> None:
        if self._quick_exits < CRASH_LOOP_EXITS:
            self._show(Observed("running"))

    def _ran_steadily(self) -> None:
        self._quick_exits = 0
        self._delay = FIRST_DELAY_SECONDS
        self._show(Observed("running"))

    def _exited(self, status: int, seconds: float) -> None:
        logger.warning("instance exited", instance=self.desired.name, status=status)
        if seconds < STEADY_SECONDS:
            self._quick_exits += 1
        if self._quick_exits < CRASH_LOOP_EXITS:
            self._show(Observed("starting"))
        else:
            self._show(Observed("error", f"Crash loop: the process {_describe(status)}"))

    def _show(self, observed: Observed) -> None:
        if observed != self.observed:
            self.observed = observed
            self._changed()


def _describe(status: int) -> str:
    with suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"exited with status {status}"
