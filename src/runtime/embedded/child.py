"""A server that runs as our child: started, started again when it dies, and stopped."""

import asyncio
import logging
import os
import re
import signal
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import ClassVar

import psutil
import structlog

from ..errors import CannotRun
from ..services import Services
from .output import Line, Output

logger = structlog.get_logger()

_START_SECONDS = 600  # recovering a large store takes a while
_STOP_SECONDS = 3
_LONGEST_LINE = 2000


class Child(ABC):
    name: ClassVar[str]
    """The name of its program."""
    ready_line: ClassVar[str]
    trouble: ClassVar[re.Pattern[str]]
    """Lines of its output that an operator should see."""
    errors: ClassVar[re.Pattern[str]]
    """Those of them that are more than warnings."""
    about_client: ClassVar[re.Pattern[str]]
    """Lines that one client's connection provoked."""
    stop_signal: ClassVar[signal.Signals]
    advice: ClassVar[str] = ""

    def __init__(self, folder: Path, secrets: Iterable[str] = ()) -> None:
        self.folder = folder
        self._said = Output(self.name, secrets)
        self.identity = "same"
        self._process: asyncio.subprocess.Process | None = None
        self._output: asyncio.Task[None] | None = None

    @abstractmethod
    async def launch(self) -> asyncio.subprocess.Process:
        """Prepare the folder, and `spawn` the server in it."""

    def hear(self, line: str) -> None:  # noqa: B027
        """Called with each line of its output, but those whose words a client may choose."""

    async def reason_to_restart(self) -> str:
        """Wait until the server, though it runs, needs a new start."""
        return await asyncio.Future[str]()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        supervisor = Services()
        try:
            await self._start()
            supervisor.start(self.name, self._supervise)
            yield
        finally:
            await supervisor.stop()
            await self._stop()
            self._said.end_window()

    async def spawn(
        self,
        *command: str | Path,
        cwd: Path,
        env: Mapping[str, str] | None = None,
        stdin: int = DEVNULL,
    ) -> asyncio.subprocess.Process:
        """In a session of its own, so that Ctrl-C reaches us alone; and without our secrets."""
        launcher = Path(__file__).with_name("launch.py")
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-I", "-S", launcher),
            *(str(os.getpid()), str(int(self.stop_signal)), self.identity, *command),
            stdin=stdin,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            cwd=cwd,
            env={"PATH": os.defpath, "LC_ALL": "C", **_inherited(), **(env or {})},
            start_new_session=True,
            limit=2**22,
        )
        return self._process

    async def end_leftovers(self, folder: Path, *programs: str) -> None:
        """Kill what an earlier run left working in `folder`. We hold its lock, so it is ours."""
        for _ in range(100):
            leftovers = await asyncio.to_thread(_working_in, folder, programs or (self.name,))
            if not leftovers:
                return
            for process in leftovers:
                with suppress(psutil.Error):
                    process.kill()
            await asyncio.sleep(0.05)
        raise CannotRun(f"An earlier {self.name} is still running in {folder}")

    async def _start(self) -> None:
        await self.end_leftovers(self.folder)
        process = await self.launch()
        ready: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        recent: deque[Line] = deque(maxlen=5)
        self._output = asyncio.create_task(self._relay(process, ready, recent))
        either = [ready, self._output]
        await asyncio.wait(either, timeout=_START_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        if not ready.done():
            await self._stop()
            lines = [line for line in recent if line.level >= logging.WARNING] or recent
            reason = self._said.shown(lines[-1]) if lines else "no output"
            raise CannotRun(f"{self.name} did not start: {reason}{self.advice}")

    async def _relay(
        self, process: asyncio.subprocess.Process, ready: asyncio.Future[None], recent: deque[Line]
    ) -> None:
        assert process.stdout
        async for raw in process.stdout:
            line = self._read(raw.decode(errors="replace").strip()[:_LONGEST_LINE])
            self._said.log(line)
            if not line.about_client:
                recent.append(line)
                self.hear(line.text)
                if self.ready_line in line.text and not ready.done():
                    ready.set_result(None)

    def _read(self, text: str) -> Line:
        level = logging.DEBUG
        if self.trouble.search(text):
            level = logging.ERROR if self.errors.search(text) else logging.WARNING
        return Line(text, level, bool(self.about_client.search(text)))

    async def _supervise(self) -> None:
        while True:
            if self._process and self._process.returncode is None:
                await self._see_out(self._process)
                await asyncio.sleep(0.1)
            await self._start()
            logger.info("server restarted", server=self.name)

    async def _see_out(self, process: asyncio.subprocess.Process) -> None:
        died = asyncio.create_task(_exit_of(process))
        reason = asyncio.create_task(self.reason_to_restart())
        try:
            await asyncio.wait([died, reason], return_when=asyncio.FIRST_COMPLETED)
        finally:
            died.cancel()
            reason.cancel()
        if process.returncode is None:
            logger.warning("restarting server", server=self.name, reason=reason.result())
            await self._stop()
        else:
            logger.error("server died", server=self.name, status=process.returncode)

    async def _stop(self) -> None:
        process = self._process
        if process and process.returncode is None:
            with suppress(ProcessLookupError, TimeoutError):
                process.send_signal(self.stop_signal)
                process.send_signal(signal.SIGCONT)
                await asyncio.wait_for(_exit_of(process), _STOP_SECONDS)
            with suppress(ProcessLookupError):
                process.kill()
            await _exit_of(process)
        await self.end_leftovers(self.folder)
        if self._output:
            await asyncio.wait([self._output], timeout=1)


async def _exit_of(process: asyncio.subprocess.Process) -> None:
    """`wait` alone would also wait for the process's own children to close its pipes."""
    while process.returncode is None:
        with suppress(TimeoutError):
            await asyncio.wait_for(process.wait(), 1)


def _inherited() -> dict[str, str]:
    return {name: os.environ[name] for name in ("LD_LIBRARY_PATH", "TMPDIR") if name in os.environ}


def _working_in(folder: Path, programs: tuple[str, ...]) -> list[psutil.Process]:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.name() in programs and Path(process.cwd()) == folder.resolve():
                found.append(process)
    return found
