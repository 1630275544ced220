"""One instance, taken from one desired state to the next."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from ....core.errors import Failed
from ..orchestrator import DesiredState, Observed
from .home import Home
from .logfile import LogFile
from .supervisor import Supervisor

STOP_SECONDS = 5.0
CLOSE_SECONDS = 1.5
_REMOVE_WAIT_SECONDS = 0.25


class Instance:
    def __init__(self, home: Home, command: Sequence[str], changed: Callable[[], None]) -> None:
        self.home = home
        self.log = LogFile(home)
        self._command = command
        self._changed = changed
        self._current: Supervisor | None = None
        self._active: set[Supervisor] = set()
        """The current one, and those before it that are still stopping."""
        self._removal: asyncio.Task[OSError | None] | None = None
        self._closed = False

    async def apply(self, desired: DesiredState) -> None:
        if not desired.running:
            self._stop(STOP_SECONDS)
        if obstacle := self.home.obstacle():
            raise Failed("FOLDER_TAKEN", obstacle)
        if not self.home.is_ours():
            await asyncio.to_thread(self.home.create)
        if self._closed:
            raise Failed("SHUTTING_DOWN", "botplane is shutting down")
        if not desired.running:
            self.home.delete_config()
            return
        self.home.write_config(desired.config)
        if self._current and self._current.desired.revision == desired.revision:
            self._current.desired = desired
        else:
            self._stop(STOP_SECONDS)
            self._start(desired)

    def let_finish(self, desired: DesiredState, started_by: datetime) -> bool:
        current = self._current
        if not current or (desired.running and current.desired.revision == desired.revision):
            return False
        unchanged = replace(current.desired, revision=desired.revision) == desired
        if unchanged and current.started_after(started_by):
            current.desired = desired  # it exited before we heard, and has had its restart
            return False
        return current.let_finish(started_by)

    def observe(self, desired: DesiredState) -> Observed:
        if not desired.running:
            return Observed("stopping" if self._active else "stopped")
        if self._current and self._current.desired.revision == desired.revision:
            return self._current.observed
        if obstacle := self.home.obstacle():
            return Observed("error", obstacle)
        return Observed("starting")

    async def remove(self) -> bool:
        self._stop(STOP_SECONDS)
        self._forget_config()
        removal = self._removal = self._removal or asyncio.create_task(self._remove())
        await asyncio.wait([removal], timeout=_REMOVE_WAIT_SECONDS)
        if not removal.done():
            return False
        self._removal = None
        if error := removal.result():
            raise error
        return True

    async def close(self) -> None:
        self._closed = True
        self._stop(CLOSE_SECONDS)
        self._forget_config()
        await self._stopped()
        if self._removal:
            await asyncio.wait([self._removal], timeout=_REMOVE_WAIT_SECONDS)
        self.log.end()

    def _start(self, desired: DesiredState) -> None:
        earlier = [supervisor.task for supervisor in self._active]
        supervisor = Supervisor(desired, self._command, self.home, self.log, self._changed, earlier)
        supervisor.task.add_done_callback(lambda _: self._finished(supervisor))
        self._current = supervisor
        self._active.add(supervisor)
        self._changed()

    def _stop(self, grace: float) -> None:
        for supervisor in self._active:
            supervisor.stop(grace)
        if self._current:
            self._current = None
            self._changed()

    def _finished(self, supervisor: Supervisor) -> None:
        self._active.remove(supervisor)
        if self._current is supervisor:
            self._current = None
        if not self._current:
            self._forget_config()  # the process may have saved it on its way out
        self._changed()

    def _forget_config(self) -> None:
        with suppress(OSError):
            if self.home.is_ours():
                self.home.delete_config()

    async def _stopped(self) -> None:
        if self._active:
            await asyncio.wait([supervisor.task for supervisor in self._active])

    async def _remove(self) -> OSError | None:
        await self._stopped()
        self.log.end()
        try:
            await asyncio.to_thread(self.home.delete)
        except OSError as error:
            return error
        self._changed()
        return None
