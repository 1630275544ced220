"""Job control. Only one process group can read from a terminal, and the program has its own."""

import os
import signal
from contextlib import suppress


class Terminal:
    """With no controlling terminal, nobody is ever in the foreground."""

    def __init__(self, program_group: int) -> None:
        self._program = program_group
        self._fd = -1
        with suppress(OSError):
            self._fd = os.open("/dev/tty", os.O_RDWR)
        # A script or a pipeline that shares our group keeps the terminal until the program asks.
        self.wanted = os.getpgrp() == os.getpid() and os.isatty(0) and os.isatty(1)

    @property
    def exists(self) -> bool:
        return self._fd >= 0

    @property
    def is_lent(self) -> bool:
        return self._foreground() == self._program

    def lend(self) -> None:
        if self.wanted and self._foreground() == os.getpgrp():
            self._give(self._program)

    def take_back(self) -> bool:
        """Whether the program had it."""
        if lent := self.is_lent:
            self._give(os.getpgrp())
        return lent

    def suspend(self, *, with_group: bool) -> None:
        """Stop as the program has, so that the shell sees it. Returns after `fg` or `bg`."""
        self.take_back()
        before = signal.signal(signal.SIGTSTP, signal.SIG_DFL)
        os.kill(0 if with_group else os.getpid(), signal.SIGTSTP)
        signal.signal(signal.SIGTSTP, before)

    def _foreground(self) -> int | None:
        with suppress(OSError):
            return os.tcgetpgrp(self._fd)
        return None

    def _give(self, group: int) -> None:
        with suppress(OSError):
            os.tcsetpgrp(self._fd, group)


def pass_on_interrupt(*, to_group: bool) -> None:
    """A shell leaves its loop or script at Ctrl-C only if its command dies of the signal."""
    if os.getsid(0) != os.getpid():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.kill(0 if to_group else os.getpid(), signal.SIGINT)
