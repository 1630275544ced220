"""Tells a bot that was asked to go from one that crashed."""

import asyncio
import signal
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from types import FrameType
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@dataclass
class Exit:
    signalled: bool = False
    over: bool = False

    def watch(self, on_sigterm: Callable[[], object]) -> None:
        """Note Ctrl-C and SIGTERM. A handler that is there still runs; else `on_sigterm` does."""
        for signum in _SIGNALS:
            before = signal.getsignal(signum)
            if callable(before) or (signum, before) == (signal.SIGTERM, signal.SIG_DFL):
                with suppress(ValueError):  # only the main thread may
                    signal.signal(signum, _Handler(self, before, on_sigterm))

    def unwatch(self) -> None:
        """Bots in one process may leave in any order, so the last clears up for the others."""
        self.over = True
        for signum in _SIGNALS:
            with suppress(ValueError):
                while isinstance(top := signal.getsignal(signum), _Handler) and top.exit.over:
                    signal.signal(signum, top.before)

    def is_crash(self, error: BaseException | None, *, stopped: bool) -> bool:
        """A cancellation that nobody asked for is how asyncio passes on another task's failure."""
        if isinstance(error, asyncio.CancelledError):
            return not (stopped or self.signalled)
        if isinstance(error, SystemExit):
            return error.code != 0 if isinstance(error.code, int) else error.code is not None
        return isinstance(error, Exception)


@dataclass
class _Handler:
    exit: Exit
    before: Any
    otherwise: Callable[[], object]

    def __call__(self, signum: int, frame: FrameType | None) -> None:
        self.exit.signalled = True
        if callable(self.before):
            self.before(signum, frame)
        else:
            self.otherwise()
