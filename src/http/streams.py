"""Server-sent event streams that are limited in number, drop slow readers, and end with us."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager

from sse_starlette import EventSourceResponse, ServerSentEvent
from sse_starlette.sse import SendTimeoutError
from starlette.types import Receive, Scope, Send

from ..events.errors import Unavailable
from .errors import HttpError
from .plane import Plane

KEEPALIVE_SECONDS = 15
SEND_SECONDS = 10
ABORT = "botplane.abort"
"""The server's extension that cuts a connection. Closing would wait for the client to read."""


def require_room(plane: Plane, kind: str, limit: int) -> None:
    if plane.open_streams[kind] >= limit:
        raise HttpError(429, "Too many streams are open", headers={"Retry-After": "5"})


@contextmanager
def occupying(plane: Plane, kind: str) -> Iterator[None]:
    plane.open_streams[kind] += 1
    try:
        with plane.metrics.streams.track_inprogress():
            yield
    finally:
        plane.open_streams[kind] -= 1


class EventStream(EventSourceResponse):
    def __init__(
        self, plane: Plane, frames: AsyncGenerator[bytes], *, kind: str, limit: int
    ) -> None:
        """Refuses to be one more than `limit` of its `kind`."""
        require_room(plane, kind, limit)
        self._plane = plane
        self._kind = kind
        super().__init__(
            self._until_stopping(frames),
            sep="\n",
            ping=KEEPALIVE_SECONDS,
            ping_message_factory=lambda: ServerSentEvent(comment="keep-alive", sep="\n"),
            send_timeout=SEND_SECONDS,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            with occupying(self._plane, self._kind):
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
