"""Runs the ASGI application under uvicorn, on a socket that is already listening."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from ..http.streams import ABORT

MAX_CONNECTIONS = 10_000
MAX_HEAD_BYTES = 64 * 1024
MAX_SOCKET_MESSAGE_BYTES = 64 * 1024
CLIENT_SECONDS = 35  # a little over the time for a body, which gets a proper answer
UNREAD_SECONDS = 30


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # signals are `up`'s business: there is more to stop than this


class _BoundedProtocol(HttpToolsProtocol):
    """Adds the limits that uvicorn lacks: on connections, headers, and waiting for a client."""

    _head_bytes: int | None = 0  # None while a body is being read
    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_client()
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        our_turn = self._head_bytes == 0 and self.cycle and not self.cycle.response_complete
        if our_turn or self.transport.get_protocol() is not self:  # or it is a WebSocket now
            self._stop_waiting()
        elif self._head_bytes and self._head_bytes > MAX_HEAD_BYTES:
            self.send_400_response("The request's headers are too large.")
        else:
            self._await_client()

    def on_headers_complete(self) -> None:
        if (
            len(self.url) + sum(len(name) + len(value) for name, value in self.headers)
            > MAX_HEAD_BYTES
        ):
            raise ValueError("The request's headers are too large")  # uvicorn answers 400
        self._head_bytes = None
        self._stop_waiting()
        self.scope.setdefault("extensions", {})[ABORT] = {"call": self.transport.abort}
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_waiting()
        super().connection_lost(exc)

    def _await_client(self) -> None:
        if self._deadline is None:
            self._deadline = self.loop.call_later(CLIENT_SECONDS, self.transport.abort)

    def _stop_waiting(self) -> None:
        if self._deadline:
            self._deadline.cancel()
            self._deadline = None


@asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket) -> AsyncIterator[None]:
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # Closing waits for the client to take what was sent. This ends one that never does.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNREAD_SECONDS * 1000)
    config = uvicorn.Config(
        app,
        http=_BoundedProtocol,
        ws="websockets-sansio",
        ws_max_size=MAX_SOCKET_MESSAGE_BYTES,
        ws_per_message_deflate=False,  # it would compress each message once for every client
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,  # http/credentials.py decides whom to believe
        server_header=False,
        reset_contextvars=True,
        timeout_keep_alive=75,  # longer than a heartbeat's interval, and than most proxies' own
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
