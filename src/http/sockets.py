"""WebSockets that are limited in number, drop slow readers, and end with us."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress

from starlette.responses import Response
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from ..core.errors import Unavailable
from .plane import Plane
from .streams import SEND_SECONDS, Limits, counted_as_open, require_capacity, until_unauthorized

GOING_AWAY = 1001
NOT_ALLOWED = 1008
TRY_AGAIN = 1013


class CloseSocket(Exception):
    def __init__(self, code: int, reason: str) -> None:
        self.code = code
        self.reason = reason


class Socket(Response):
    """The answer to a WebSocket request that was admitted."""

    def __init__(self, plane: Plane, websocket: WebSocket, limits: Limits) -> None:
        require_capacity(plane, limits)
        self.status_code = 101
        self.raw_headers = []
        self._plane = plane
        self._websocket = websocket
        self._limits = limits
        self._sending_since: list[float] = []

    def running(
        self, *jobs: Callable[[], Awaitable[None]], afterwards: Callable[[], None]
    ) -> "Socket":
        """The jobs run side by side once the socket is open. The first to end closes it."""
        self._jobs = jobs
        self._afterwards = afterwards
        return self

    async def send(self, text: str) -> None:
        self._sending_since.append(since := time.monotonic())
        await self._websocket.send_text(text)
        self._sending_since.remove(since)

    async def send_json(self, message: object) -> None:
        await self.send(json.dumps(message))

    async def messages(self) -> AsyncIterator[bytes]:
        while (message := await self._websocket.receive())["type"] == "websocket.receive":
            yield message.get("bytes") or (message.get("text") or "").encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            # Starlette raises RuntimeError for a send after the client has gone.
            with (
                counted_as_open(self._plane, self._limits),
                suppress(WebSocketDisconnect, RuntimeError),
            ):
                offered = [name.strip() for name in scope["subprotocols"]]
                await self._websocket.accept(
                    "bearer" if "bearer" in offered else None, self.raw_headers
                )
                if closing := await self._converse():
                    with suppress(TimeoutError):
                        await asyncio.wait_for(
                            self._websocket.close(closing.code, closing.reason), 1
                        )
        finally:
            self._afterwards()

    async def _converse(self) -> CloseSocket | None:
        tasks = [
            asyncio.ensure_future(job())
            for job in (
                *self._jobs,
                self._until_stuck,
                self._until_stopping,
                self._until_unauthorized,
            )
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        except CloseSocket as closing:
            return closing
        except Unavailable:
            return CloseSocket(TRY_AGAIN, "A server is away")
        finally:
            for task in tasks:
                task.cancel()
        return None

    async def _until_stuck(self) -> None:
        """A time-out on each message would cost more than sending it."""
        left: float = SEND_SECONDS
        while left > 0:
            await asyncio.sleep(left)
            now = time.monotonic()
            left = min(self._sending_since, default=now) + SEND_SECONDS - now
        raise CloseSocket(TRY_AGAIN, "Not reading")

    async def _until_stopping(self) -> None:
        await self._plane.stopping.wait()
        raise CloseSocket(GOING_AWAY, "The server is stopping")

    async def _until_unauthorized(self) -> None:
        await until_unauthorized(self._plane, self._websocket.scope)
        raise CloseSocket(NOT_ALLOWED, "The session or key no longer allows this")
