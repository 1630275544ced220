"""What an embedded server says, passed on to our log: at its level, without secrets, bounded."""

import asyncio
import logging
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import structlog

from ...core.scrubbing import MASKED, MAX_LINE, hide

logger = structlog.get_logger()

WINDOW_SECONDS = 60
MAX_ALIKE = 5
MAX_ABOUT_CLIENTS = 20
MAX_OTHERS = 200
"""The most lines in one window. Those about clients are counted apart, so they displace none."""

_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"?')
_OUR_NAMES = re.compile(
    r'"(bot|botplane(\.[\w.%*>-]*)?|BOT(S|PLANE)/user:bot(plane)?|KEYED_BOTS/user:[\w.%~-]+)"'
)
_NUMBERS = re.compile(r"\d+")


@dataclass(frozen=True)
class Line:
    text: str
    level: int
    about_client: bool = False
    """If so, anyone who can connect may have provoked it, and chosen what it quotes."""


class Output:
    def __init__(self, server: str, secrets: Iterable[str]) -> None:
        self._server = server
        self._secrets = tuple(secrets)
        self._alike: Counter[str] = Counter()
        self._totals: Counter[bool] = Counter()
        self._left_out = 0
        self._last_left_out: Line | None = None
        self._window: asyncio.TimerHandle | None = None

    def log(self, line: Line) -> None:
        if line.level < logging.WARNING or self._admits(line):
            logger.log(line.level, self.shown(line), server=self._server)
        else:
            self._left_out, self._last_left_out = self._left_out + 1, line

    def shown(self, line: Line) -> str:
        text = line.text
        if line.about_client:  # which may have sent a key in the wrong place
            text = _QUOTED.sub(lambda q: q[0] if _OUR_NAMES.fullmatch(q[0]) else MASKED, text)
        return hide(text, self._secrets, mark=MASKED, public="botplane")[:MAX_LINE]

    def end_window(self) -> None:
        if self._window:
            self._window.cancel()
        if self._last_left_out:
            last = self.shown(self._last_left_out)
            logger.warning("lines left out", server=self._server, count=self._left_out, last=last)
        self._alike.clear()
        self._totals.clear()
        self._window, self._left_out, self._last_left_out = None, 0, None

    def _admits(self, line: Line) -> bool:
        if self._window is None:
            self._window = asyncio.get_running_loop().call_later(WINDOW_SECONDS, self.end_window)
        most = MAX_ABOUT_CLIENTS if line.about_client else MAX_OTHERS
        if self._totals[line.about_client] >= most:
            return False
        kind = _NUMBERS.sub("", _QUOTED.sub("", line.text))
        if self._alike[kind] >= MAX_ALIKE:
            return False
        self._alike[kind] += 1
        self._totals[line.about_client] += 1
        return True
