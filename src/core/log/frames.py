"""Splits the bytes from NATS into messages, whatever a bot has put in them.

NATS stores subjects that are not UTF-8 or hold a form feed, and header blocks that are not
headers. nats-py's parser stops reading for good on each of these, so one such heartbeat would
stop every projector at every start. This parser looks at neither: it hands the bytes to a tap.
"""

from collections.abc import Callable

from nats.aio.client import Client
from nats.protocol.parser import Parser

Tap = Callable[[bytes, bytes, bytes, bytes], None]
"""Called with subject, reply subject, header block and body."""


def status_of(headers: bytes) -> str:
    """Such as `503` or `409 Batch Completed`, or empty if the header block has none."""
    return headers.partition(b"\r\n")[0].removeprefix(b"NATS/1.0").strip().decode(errors="replace")


class FrameParser(Parser):
    """Delivers tapped subscriptions itself, and leaves everything else to nats-py."""

    def __init__(self, client: Client, taps: dict[int, Tap]) -> None:
        super().__init__(client)
        self._taps = taps
        self._unread = bytearray()
        self._needed = 0

    async def parse(self, data: bytes = b"") -> None:
        self._unread += data
        if len(self._unread) < self._needed:
            return
        buffer, start, self._needed = bytes(self._unread), 0, 0
        while (line_end := buffer.find(b"\r\n", start)) >= 0:
            words = buffer[start:line_end].split(b" ")
            body_start = line_end + 2
            if words[0] not in (b"MSG", b"HMSG"):
                await super().parse(buffer[start:body_start])
                start = body_start
                continue
            body_end = body_start + int(words.pop())
            if body_end + 2 > len(buffer):
                self._needed = body_end + 2 - start
                break
            headers_end = body_start + (int(words.pop()) if words[0] == b"HMSG" else 0)
            if tap := self._taps.get(int(words[2])):
                reply = words[3] if len(words) > 3 else b""
                tap(words[1], reply, buffer[body_start:headers_end], buffer[headers_end:body_end])
            else:
                await super().parse(buffer[start : body_end + 2])
            start = body_end + 2
        del self._unread[:start]
