"""A program from its start until none of its processes is left. It knows nothing of botplane."""

import os
import select
import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from signal import SIGCONT, SIGINT, SIGKILL, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH

from .output import Relay
from .processes import Processes
from .terminal import Terminal

LINGER_SECONDS = 1.0
"""What the program leaves behind has this long to end by itself, as a `tee` does."""
KILL_SECONDS = 5.0
_POLL_SECONDS, _RESIZE_SECONDS = 0.1, 0.5

_FOR_THE_GROUP = (SIGINT, signal.SIGQUIT, SIGTERM, SIGTSTP, SIGCONT, SIGWINCH)
_FOR_THE_PROGRAM = (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2, signal.SIGALRM)
"""These mostly mean "reload", and would kill workers that do not expect them."""


class StillRunning(Exception):
    """SIGKILL does not reach another user's process, or one that is stuck in the kernel."""


@dataclass(frozen=True)
class Ending:
    status: int
    """As a shell gives it."""
    description: str
    is_clean: bool


class Program:
    """Any thread may call `stop`. The rest is for the main thread."""

    def __init__(
        self, command: Sequence[str], relay: Relay, grace: float, on_frozen: Callable[[bool], None]
    ) -> None:
        """Raises `OSError` if it cannot be started."""
        self._relay, self._grace, self._on_frozen = relay, grace, on_frozen
        self._signals, self._wake = _catch_signals()
        self._processes = Processes(command, relay.stdout, relay.stderr)
        # Or we would be stopped for using the terminal while the program has it.
        signal.pthread_sigmask(signal.SIG_BLOCK, [SIGTTOU])
        self._terminal = Terminal(self._processes.group)
        self._terminal.lend()
        self._code: int | None = None
        self._forwarded: set[int] = set()
        self._stop_wanted = False
        self._outcome: Future[str] = Future()
        self.had_terminal = False

    @property
    def was_interrupted(self) -> bool:
        """Whether it died of Ctrl-C."""
        at_keyboard = self.had_terminal or (self._terminal.exists and SIGINT in self._forwarded)
        return self._code == -SIGINT and at_keyboard

    def stop(self) -> str:
        """Returns once every process has ended, and says how."""
        outcome = self._outcome
        self._stop_wanted = True
        with suppress(BlockingIOError):
            os.write(self._wake, b"\0")
        return outcome.result()

    def wait(self) -> Ending:
        while True:
            while self._code is None and not self._stop_wanted:
                # Only the foreground is told when the window changes its size.
                self._attend(_RESIZE_SECONDS if self._terminal.is_lent else None)
            stopping = self._code is None
            gone = not stopping and self._all_end_within(LINGER_SECONDS)
            how = "" if gone else self._end_all(stopping=stopping)
            if self._code is not None:
                break
            self._stop_wanted = False
            failed, self._outcome = self._outcome, Future()
            failed.set_exception(StillRunning("The program has outlived SIGKILL"))
        self._processes.release()
        self.had_terminal = self._terminal.take_back()
        status = self._code if self._code >= 0 else 128 - self._code
        description = f"The program {_ended(self._code)}{how or ''}"
        if how is None:
            description += ", but some of its processes have outlived SIGKILL"
            self._outcome.set_exception(StillRunning(description))
            return Ending(status, description, is_clean=False)
        self._outcome.set_result(description)
        asked = self._forwarded & {SIGINT, SIGTERM} | ({SIGINT} if self.had_terminal else set())
        return Ending(status, description, stopping or status == 0 or status - 128 in asked)

    def _end_all(self, *, stopping: bool) -> str | None:
        """Returns what there is to add about how they ended, or None if some have not."""
        if stopping or SIGTERM not in self._forwarded:  # a second often means "do not clean up"
            self._processes.signal_group(SIGTERM)
        self._processes.signal_detached(SIGTERM)
        self._processes.signal_all(SIGCONT)
        if self._all_end_within(self._grace):
            return ""
        whom = "it" if self._code is None else "what it left running"
        deadline = time.monotonic() + KILL_SECONDS
        while time.monotonic() < deadline:
            self._processes.signal_all(SIGKILL)
            if self._all_end_within(_POLL_SECONDS):
                return f". SIGTERM did not end {whom} within {self._grace:g} s, so SIGKILL did"
        return None

    def _all_end_within(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while self._code is None or self._processes.any_left():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self._attend(min(left, _POLL_SECONDS))
        return True

    def _attend(self, seconds: float | None) -> None:
        signalled = select.select([self._signals], [], [], seconds)[0]
        if self._relay.resize():
            self._processes.signal_group(SIGWINCH)
        if signalled:
            for number in os.read(self._signals, 256):
                self._forward(number)
        for status in self._processes.changes():
            if os.WIFSTOPPED(status):
                self._follow_stop(os.WSTOPSIG(status))
            elif os.WIFCONTINUED(status):
                self._on_frozen(False)
            else:
                self._code = os.waitstatus_to_exitcode(status)

    def _forward(self, number: int) -> None:
        self._forwarded.add(number)
        if number == SIGCONT:
            self._terminal.lend()
        if number in _FOR_THE_GROUP:
            self._processes.signal_group(number)
        elif number in _FOR_THE_PROGRAM and self._code is None:
            self._processes.signal_program(number)

    def _follow_stop(self, number: int) -> None:
        terminal = self._terminal
        if needs_terminal := terminal.exists and number in (SIGTTIN, SIGTTOU):
            terminal.wanted = True
            terminal.lend()
        elif not (terminal.is_lent or (terminal.exists and number == SIGTSTP)):
            self._on_frozen(True)
            return
        if not (needs_terminal and terminal.is_lent):
            terminal.suspend(with_group=needs_terminal or terminal.is_lent)
            time.sleep(_POLL_SECONDS)  # with no shell to resume us we were not stopped: do not spin
        self._forward(SIGCONT)


def _catch_signals() -> tuple[int, int]:
    """Each becomes a byte in a pipe. One that is ignored, as under nohup, stays so for both."""
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (*_FOR_THE_GROUP, *_FOR_THE_PROGRAM, signal.SIGCHLD):
        if number == signal.SIGCHLD or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    return signals, wake


def _ended(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    name = f"signal {-code}"
    with suppress(ValueError):
        name = signal.Signals(-code).name
    return f"was ended by {name} (status {128 - code})"
