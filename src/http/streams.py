"""Server-sent event streams that are limited in number, drop slow readers, and end with us."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from sse_starlette import EventSourceResponse, ServerSentEvent
from sse_starlette.sse import SendTimeoutError
from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from ..core.errors import Unavailable
from .credentials import Principal
from .errors import HttpError, TooManyStreams
from .plane import Plane

SEND_SECONDS = 10
ABORT = "botplane.abort"
"""The server's extension that cuts a connection. Closing would wait for the client to read."""


PRINCIPAL = "botplane.principal"
"""In the scope of a request: who was let in."""
REAUTHORIZE = "botplane.readmit"
"""In the scope of a request made in a session: checks again that it is allowed."""

_EXPIRY_SECONDS = 60


async def until_unauthorized(plane: Plane, scope: Scope) -> None:
    """Waits until the session or key that opened a stream would no longer be let in."""
    if (principal := scope.get(PRINCIPAL)) and principal.key_id:
        return await _until_revoked(plane, principal, HTTPConnection(scope))
    if REAUTHORIZE not in scope:
        await asyncio.Event().wait()
    users = plane.auth.users
    while True:
        position = users.position
        try:
            await scope[REAUTHORIZE]()
        except (HttpError, Unavailable):
            return None
        with suppress(TimeoutError):
            await asyncio.wait_for(users.moved_from(position), _EXPIRY_SECONDS)


async def _until_revoked(plane: Plane, principal: Principal, request: HTTPConnection) -> None:
    """The fleet's events are many, so each costs a look in memory. Damage shows only by asking."""
    auth = plane.auth
    while True:
        try:
            async with asyncio.timeout(_EXPIRY_SECONDS):
                while not auth.was_revoked(principal):
                    await auth.bots.moved_from(auth.bots.position)
                return
        except TimeoutError:
            try:
                if not await auth.bot_key(request):
                    return
            except Unavailable:
                return


Limits = Mapping[str, int]
"""The kinds that a stream counts as, and how many of each may be open."""

POLLS = "polls"
"""The kind of a request that only waits, and so does not count as being in flight."""


def require_capacity(plane: Plane, limits: Limits) -> None:
    if any(plane.open_streams[kind] >= limit for kind, limit in limits.items()):
        raise TooManyStreams


@contextmanager
def counted_as_open(plane: Plane, limits: Limits) -> Iterator[None]:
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
        until: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Make it last, with nothing awaited between here and the handler's end."""
        require_capacity(plane, limits)
        self._plane = plane
        self._limits = limits
        self._endings: list[Callable[[], Awaitable[object]]] = [plane.stopping.wait]
        self._endings += [until] if until else []
        super().__init__(
            self._until_ended(frames),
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
        self._endings.append(lambda: until_unauthorized(self._plane, scope))
        try:
            with counted_as_open(self._plane, self._limits):
                await super().__call__(scope, receive, send)
        except SendTimeoutError:
            scope["extensions"][ABORT]["call"]()
            await receive()  # the disconnect

    async def _until_ended(self, frames: AsyncGenerator[bytes]) -> AsyncGenerator[bytes]:
        """Ends cleanly, also when the log goes away, so that the client resumes if it may."""
        endings = [asyncio.ensure_future(ending()) for ending in self._endings]
        frame: asyncio.Future[bytes] | None = None
        try:
            while True:
                frame = asyncio.ensure_future(anext(frames))
                await asyncio.wait([frame, *endings], return_when=asyncio.FIRST_COMPLETED)
                if any(ending.done() for ending in endings):
                    return
                if isinstance(frame.exception(), StopAsyncIteration | Unavailable):
                    return
                yield frame.result()
        finally:
            for ending in endings:
                ending.cancel()
            if frame and not frame.done():
                frame.cancel()
            else:
                await frames.aclose()
