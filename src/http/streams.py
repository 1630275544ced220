"""Server-sent event streams that are limited in number, drop slow readers, and end with us."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import contextmanager

from sse_starlette import EventSourceResponse, ServerSentEvent
from sse_starlette.sse import SendTimeoutError
from starlette.types import Receive, Scope, Send

from ..events.errors import Unavailable
from .errors import NoRoom
from .plane import Plane

SEND_SECONDS = 10
ABORT = "botplane.abort"
"""The server's extension that cuts a connection. Closing would wait for the client to read."""


Limits = Mapping[str, int]
"""The kinds that a stream counts as, and how many of each may be open."""


def require_room(plane: Plane, limits: Limits) -> None:
    if any(plane.open_streams[kind] >= limit for kind, limit in limits.items()):
        raise NoRoom


@contextmanager
def occupying(plane: Plane, limits: Limits) -> Iterator[None]:
    plane.open_streams.update(limits.keys())
    try:
        with plane.metrics.streams.track_inprogress():
            yield
    finally:
        for kind in limits:
            plane.open_streams[kind] -= 1
            if not plane.open_streams[kind]:
                del plane.open_streams[kind]


class EventStream(EventSourceResponse):
    def __init__(
        self,
        plane: Plane,
        frames: AsyncGenerator[bytes],
        limits: Limits,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """Make it last, with nothing awaited between here and the handler's end."""
        require_room(plane, limits)
        self._plane = plane
        self._limits = limits
        super().__init__(
            self._until_stopping(frames),
            sep="\n",
            headers=headers,
            ping=plane.keepalive_seconds,
            ping_message_factory=lambda: ServerSentEvent(comment="keep-alive", sep="\n"),
            send_timeout=SEND_SECONDS,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            await send({"type": "http.response.body"})
            return
        try:
            with occupying(self._plane, self._limits):
                await super().__call__(scope, receive, send)
        except SendTimeoutError:
            scope["extensions"][ABORT]["call"]()
            await receive()  # the disconnect

    async def _until_stopping(self, frames: AsyncGenerator[bytes]) -> AsyncGenerator[bytes]:
        """Ends cleanly at shutdown or when the log goes away, so that the client resumes."""
        stopping = asyncio.ensure_future(self._plane.stopping.wait())
        frame: asyncio.Future[bytes] | None = None
        try:
            while True:
                frame = asyncio.ensure_future(anext(frames))
                await asyncio.wait([frame, stopping], return_when=asyncio.FIRST_COMPLETED)
                if not frame.done() or isinstance(
                    frame.exception(), StopAsyncIteration | Unavailable
                ):
                    return
                yield frame.result()
        finally:
            stopping.cancel()
            if frame and not frame.done():
                frame.cancel()
            else:
                await frames.aclose()
