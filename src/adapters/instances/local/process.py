"""One run of an instance's program, under a reaper."""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from .environment import marks_of
from .home import Home
from .orphans import kill_orphans, record
from .output import Output

_REAPER = (sys.executable, "-I", "-S", str(Path(__file__).with_name("reaper.py")))
_REAPER_SECONDS = 3
"""A reaper that takes longer over a kill is stuck, and we do it ourselves, which is slower."""
_DRAIN_SECONDS = 0.5


class Process:
    """Uses `Popen` and plain pipes. uvloop's are sockets, on which /dev/stdout cannot be opened."""

    def __init__(self, home: Home, output: Output) -> None:
        self._home = home
        self._output = output
        self._stopping = False
        self._reaper: subprocess.Popen[bytes] | None = None
        self._orders: asyncio.StreamWriter | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._kill_at = float("inf")

    async def run(
        self, command: Sequence[str], environment: Mapping[str, str], started: Callable[[], None]
    ) -> int:
        """The exit status, once nothing of it is left. `OSError` if it cannot be run."""
        if self._home.process_record.exists():
            await asyncio.to_thread(kill_orphans, [self._home])
        with ExitStack() as ours, ExitStack() as theirs:
            ours.callback(self._cancel_deadline)
            near, far = socket.socketpair()
            theirs.enter_context(far)
            reports, orders = await asyncio.open_connection(sock=near)
            ours.callback(orders.close)
            if self._stopping:
                return 0
            pipe, their_pipe = os.pipe()
            ours.callback(os.close, pipe)
            theirs.callback(os.close, their_pipe)
            reaper = self._spawn(far, their_pipe)
            theirs.close()
            orders.write(json.dumps([list(command), dict(environment)]).encode() + b"\n")
            self._reaper, self._orders = reaper, orders
            copying = asyncio.create_task(self._output.copy(pipe))
            try:
                return await self._outcome(reports, started)
            finally:
                self._orders = None
                orders.close()
                try:
                    await self._clear_away(reaper)
                    await asyncio.wait([copying], timeout=_DRAIN_SECONDS)
                finally:
                    copying.cancel()
                    await asyncio.wait([copying])

    def stop(self, grace: float) -> None:
        """SIGTERM now and SIGKILL after `grace` seconds. A further call can only hasten it."""
        if not self._stopping:
            self._order(b"T")
        self._stopping = True
        loop = asyncio.get_running_loop()
        if loop.time() + grace < self._kill_at:
            self._kill_at = loop.time() + grace
            self._cancel_deadline()
            self._deadline = loop.call_later(grace, self._kill)

    def _spawn(self, line: socket.socket, output: int) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            _REAPER,
            stdin=line.fileno(),
            stdout=output,
            stderr=output,
            cwd=self._home.path,
            env=marks_of(self._home),
            start_new_session=True,
        )

    async def _outcome(self, reports: asyncio.StreamReader, started: Callable[[], None]) -> int:
        with suppress(ConnectionResetError, BrokenPipeError):
            async for line in reports:
                match json.loads(line):
                    case ["started", int(pid)]:
                        record(self._home, pid)
                        started()
                    case ["failed", str(reason)]:
                        raise OSError(reason)
                    case ["exited", int(code)]:
                        return code
        return -signal.SIGKILL  # the reaper died, and the program is about to

    async def _clear_away(self, reaper: subprocess.Popen[bytes]) -> None:
        if await asyncio.to_thread(reaper.wait) == 0:
            self._home.process_record.unlink(missing_ok=True)
        else:
            await asyncio.to_thread(kill_orphans, [self._home])

    def _kill(self) -> None:
        self._order(b"K")
        if self._reaper:
            loop = asyncio.get_running_loop()
            self._deadline = loop.call_later(_REAPER_SECONDS, self._reaper.kill)

    def _order(self, order: bytes) -> None:
        if self._orders and not self._orders.is_closing():
            self._orders.write(order)

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()
