"""Turns what a process prints into whole, masked, bounded lines of valid UTF-8."""

import asyncio
import os
from collections.abc import Callable, Iterable

from .masking import Masker

LINE_BYTES = 16 * 1024
BYTES_PER_SECOND = 2 * 1024 * 1024
"""A process that prints faster is made to wait."""
_READ_BYTES = 32 * 1024


class Output:
    def __init__(self, secrets: Iterable[str], write: Callable[[bytes], None]) -> None:
        self._masker = Masker(secrets)
        self._write = write
        self._unfinished = b""

    async def copy(self, pipe: int) -> None:
        os.set_blocking(pipe, False)
        try:
            while data := await _read(pipe):
                self.feed(data)
                await asyncio.sleep(len(data) / BYTES_PER_SECOND)
        finally:
            self.finish()

    def feed(self, data: bytes) -> None:
        whole, newline, rest = (self._unfinished + self._masker.feed(data)).rpartition(b"\n")
        self._unfinished = rest[: LINE_BYTES + 4]  # enough to complete a character
        if newline:
            self._write(_clean(whole + newline))

    def finish(self) -> None:
        if rest := self._unfinished + self._masker.finish():
            self._write(_clean(rest + b"\n"))
        self._unfinished = b""


def _clean(lines: bytes) -> bytes:
    lines = lines.decode(errors="replace").encode().replace(b"\r\n", b"\n")
    each = lines.split(b"\n")
    if max(map(len, each)) <= LINE_BYTES:
        return lines
    return b"\n".join(line[:LINE_BYTES] for line in each).decode(errors="ignore").encode()


async def _read(pipe: int) -> bytes:
    loop = asyncio.get_running_loop()
    while True:
        try:
            return os.read(pipe, _READ_BYTES)
        except BlockingIOError:
            readable = asyncio.Event()
            loop.add_reader(pipe, readable.set)
            try:
                await readable.wait()
            finally:
                loop.remove_reader(pipe)
