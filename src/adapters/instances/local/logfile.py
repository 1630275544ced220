"""An instance's log: two bounded files, and the readers that follow them.

A reader is no more than a position, so it holds up nothing. All runs on the event loop in short
steps, so a rotation never falls in the middle of a read.
"""

import asyncio
import os
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import structlog

from ....core.errors import Failed
from .home import Home, private

logger = structlog.get_logger()

FILE_BYTES = 4 * 1024 * 1024
SKIPPED = "[botplane: lines were rotated away before they were read]"
_BLOCK_BYTES = 64 * 1024


class Position(NamedTuple):
    file: int
    """Counts rotations."""
    offset: int


class LogFile:
    def __init__(self, home: Home) -> None:
        self._home = home
        self._file = 0
        self._size = 0
        self._written = asyncio.Event()
        self._ended = False
        self._failing = False

    def append(self, lines: bytes) -> None:
        """What cannot be written is dropped: a full disk is no reason to hold up a bot."""
        try:
            self._append(lines)
            self._failing = False
        except OSError as error:
            if not self._failing:
                logger.warning("cannot write a log", instance=self._home.name, error=str(error))
            self._failing = True
        self._wake()

    def end(self) -> None:
        self._ended = True
        self._wake()

    def lines(self, tail: int, follow: bool) -> AsyncGenerator[str]:
        """The tail is counted from now, however late the first line is asked for."""
        end = Position(self._file, self._size_of(self._file))
        return self._lines(self._back_from(end, tail), None if follow else end)

    def _append(self, lines: bytes) -> None:
        size = _size(self._home.log)
        if size < self._size:  # someone emptied or deleted it
            self._home.older_log.unlink(missing_ok=True)
            self._file += 1
        if size and size + len(lines) > FILE_BYTES:
            self._home.log.replace(self._home.older_log)
            self._file += 1
            size = 0
        known, self._size = self._size, size
        with open(self._home.log, "a+b", opener=private) as file:
            if size not in (0, known) and os.pread(file.fileno(), 1, size - 1) != b"\n":
                lines = b"\n" + lines  # a crash or a full disk left half a line
            file.write(lines)
        self._size += len(lines)

    def _wake(self) -> None:
        self._written.set()
        self._written = asyncio.Event()

    async def _lines(self, at: Position, end: Position | None) -> AsyncGenerator[str]:
        while end is None or at < end:
            if at.file < self._file - 1:
                at = Position(self._file - 1, 0)
                yield SKIPPED
                continue
            size = end.offset - at.offset if end and end.file == at.file else _BLOCK_BYTES
            try:
                block = self._read(at, min(size, _BLOCK_BYTES))
            except OSError as error:
                raise Failed("FOLDER_UNUSABLE", f"Cannot read the log: {error.strerror}") from error
            if block:
                block = block[: block.rfind(b"\n") + 1] or block
                at = Position(at.file, at.offset + len(block))
                for line in block.decode(errors="replace").removesuffix("\n").split("\n"):
                    yield line
                await asyncio.sleep(0)
            elif at.file < self._file:
                at = Position(at.file + 1, 0)
            elif end or self._ended:
                return
            else:
                await self._written.wait()

    def _back_from(self, end: Position, tail: int) -> Position:
        """Where the last `tail` lines begin."""
        if tail <= 0:
            return end
        for file in (end.file, end.file - 1):
            stop = self._size_of(file) - 1  # short of the last line's own ending
            if stop < 0:
                continue
            while stop > 0:
                start = max(0, stop - _BLOCK_BYTES)
                block = self._read(Position(file, start), stop - start)
                if (endings := block.count(b"\n")) >= tail:
                    return Position(file, start + len(block.rsplit(b"\n", tail)[0]) + 1)
                tail, stop = tail - endings, start
            if (tail := tail - 1) == 0:
                return Position(file, 0)
        return Position(end.file - 1 if self._size_of(end.file - 1) else end.file, 0)

    def _read(self, at: Position, size: int) -> bytes:
        if self._home.is_ours():
            with suppress(FileNotFoundError), self._path(at.file).open("rb", buffering=0) as file:
                return os.pread(file.fileno(), size, at.offset)
        return b""

    def _size_of(self, file: int) -> int:
        return _size(self._path(file)) if self._home.is_ours() else 0

    def _path(self, file: int) -> Path:
        return self._home.log if file == self._file else self._home.older_log


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
