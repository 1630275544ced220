"""Free text that leaves the process: masked first, then cut. No text makes any of this raise."""

import asyncio
import os
import re
import traceback
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, islice
from pathlib import PurePath

from ..core.errors import printable
from ..core.scrubbing import mask, secrets_in
from ..events.fleet import MAX_MESSAGE_BYTES
from .config import Config

_FRAMES, _CAUSES, _MEMBERS = 4, 2, 5
_LAST_LINE_BYTES, _CAUSE_BYTES = 700, 200
_MASKED_CHARACTERS = 16_384
"""Of a huge text only this much of each end is read, so that masking takes no time."""
_COLOURS = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")


class Messages:
    def __init__(self, config: Config) -> None:
        self._wanted = config.send_messages
        self._secrets = config.secrets | secrets_in(os.environ.copy())

    def own(self, message: object) -> str | None:
        """What the bot's author gave as `message`."""
        if isinstance(message, BaseException):
            return self.crash(message)
        if self._wanted and message is not None:
            with suppress(Exception):
                lines = self._masked(_text(message)).expandtabs(4).splitlines()
                return _cut("\n".join(map(printable, lines)), MAX_MESSAGE_BYTES) or None
        return None

    def crash(self, error: BaseException) -> str | None:
        """As much as fits of what led to `error` and of where it was raised, then `Type: text`."""
        if not self._wanted:
            return None
        message = self.line(error, _LAST_LINE_BYTES)
        with suppress(Exception):
            origin = next(_members(error))
            room = MAX_MESSAGE_BYTES - len(message.encode())
            causes = [f"After {self.line(c, _CAUSE_BYTES)}" for c in _causes(origin)[:_CAUSES]]
            causes = _fitting(causes, room)
            room -= sum(len(cause.encode()) + 1 for cause in causes)
            frames = _fitting([printable(self._masked(f)) for f in _frames(origin)], room)
            message = "\n".join([*causes, *reversed(frames), message])
        return message

    def ending(self, output: str, last_line: str) -> str | None:
        """As many of the last lines of a program's `output` as fit, then `last_line`."""
        if not self._wanted:
            return None
        message = _cut(printable(self._masked(last_line)), _CAUSE_BYTES)
        with suppress(Exception):
            lines = self._masked(_COLOURS.sub("", output)).expandtabs(4).splitlines()
            latest = [
                _cut(printable(each), _LAST_LINE_BYTES) for each in lines[::-1] if each.strip()
            ]
            latest = _fitting(latest, MAX_MESSAGE_BYTES - len(message.encode()))
            message = "\n".join([*reversed(latest), message])
        return message

    def line(self, error: BaseException, limit: int) -> str:
        """`Type: text` on one line of at most `limit` bytes."""
        line = type(error).__name__
        if self._wanted:
            with suppress(Exception):
                line = " ".join(self._masked(_summary(error)).split())
        return _cut(printable(line), limit)

    def _masked(self, text: str) -> str:
        """Variables count if they are set now, or were when the bot was made."""
        secrets = self._secrets | secrets_in(os.environ.copy())
        if len(text) <= 2 * _MASKED_CHARACTERS:
            return mask(text, secrets)
        # What lies next to a cut is dropped, since it may be the rest of a secret or of a query.
        start = mask(text[:_MASKED_CHARACTERS], secrets)[:MAX_MESSAGE_BYTES]
        end = "".join(f"…{text[-_MASKED_CHARACTERS:]}".split(maxsplit=1)[1:])
        return f"{start} … {mask(end, secrets)}"


def _text(value: object) -> str:
    try:
        return str(value)
    except BaseException:
        return "<str() failed>"


def _summary(error: BaseException) -> str:
    text = _text(error)
    if isinstance(error, BaseExceptionGroup):
        text += ": " + "; ".join(map(_summary, islice(_members(error), _MEMBERS)))
    elif isinstance(error, SystemExit) and isinstance(error.code, int):
        text = f"exit status {error.code:d}"
    elif isinstance(error, asyncio.CancelledError) and not text:
        text = "its task was cancelled, as happens when a task beside it fails"
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def _members(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for member in error.exceptions:
            yield from _members(member)
    else:
        yield error


def _causes(error: BaseException) -> list[BaseException]:
    """The earliest first. A chain can be a circle."""
    chain = {id(error): error}
    while True:
        cause = error.__cause__ if error.__suppress_context__ else error.__context__
        if cause is None or id(cause) in chain:
            return list(chain.values())[:0:-1]
        chain[id(cause)] = error = cause


def _frames(error: BaseException) -> Iterator[str]:
    """The innermost first, and without source code, in which a key may be written."""
    for frame, line in list(traceback.walk_tb(error.__traceback__))[: -_FRAMES - 1 : -1]:
        path = PurePath(*PurePath(frame.f_code.co_filename).parts[-2:])
        yield f'  File "{path}", line {line}, in {frame.f_code.co_name}'


def _fitting(lines: list[str], room: int) -> list[str]:
    used = accumulate(len(line.encode()) + 1 for line in lines)
    return [line for line, size in zip(lines, used, strict=True) if size <= room]


def _cut(text: str, limit: int) -> str:
    """From the middle, since a cause is mostly named at the start or at the end."""
    raw, gap = text.encode(), " … ".encode()
    if len(raw) <= limit:
        return text
    end = limit // 3
    return (raw[: limit - end - len(gap)] + gap + raw[-end:]).decode(errors="ignore")
