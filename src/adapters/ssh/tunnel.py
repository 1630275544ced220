"""A loopback port here that leads to a port there. It keeps its number across reconnections."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from ...core.errors import Failed
from ...events.ssh import TunnelStatus

if TYPE_CHECKING:
    from .connection import Connection

MAX_STREAMS = 100

_OPEN_SECONDS = 10


class Tunnel:
    def __init__(
        self, service: str, remote_port: int, connection: Callable[[], "Connection | None"]
    ) -> None:
        self.service = service
        self._remote_port = remote_port
        self._connection = connection
        self._created_at = datetime.now(UTC)
        self._checked_at: datetime | None = None
        self._passed_at: datetime | None = None
        self._error = "not checked yet"
        self._bytes = 0
        self._streams: set[asyncio.Task[Any]] = set()
        self._server: asyncio.Server

    async def open(self) -> None:
        self._server = await asyncio.start_server(self._carry, "127.0.0.1", 0)

    def cut(self, reason: str) -> None:
        """End the streams that are under way."""
        self._error = reason
        for stream in self._streams:
            stream.cancel()

    def close(self) -> None:
        self.cut("closed")
        self._server.close()

    async def probe(self, seconds: float) -> None:
        """Listening here proves nothing, so this connects to the far end."""
        self._checked_at = datetime.now(UTC)
        try:
            _, far = await self._forward(seconds)
        except Failed as failure:
            self._error = failure.message
        else:
            far.close()
            self._error, self._passed_at = "", self._checked_at

    @property
    def status(self) -> TunnelStatus:
        return TunnelStatus(
            service=self.service,
            local_port=self._server.sockets[0].getsockname()[1],
            remote_port=self._remote_port,
            created_at=self._created_at,
            last_check=self._checked_at,
            last_successful_check=self._passed_at,
            last_error=self._error,
            bytes_transferred=self._bytes,
            healthy=not self._error,
        )

    async def _forward(self, seconds: float) -> tuple[Any, Any]:
        if (connection := self._connection()) is None:
            raise Failed("NOT_CONNECTED", "SSH is not connected")
        return await connection.forward(self._remote_port, seconds)

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        stream = asyncio.current_task()
        assert stream
        self._streams.add(stream)
        try:
            # However a stream ends, that is a matter between its two ends.
            with suppress(Exception, asyncio.CancelledError):
                if len(self._streams) <= MAX_STREAMS:
                    far_reader, far_writer = await self._forward(_OPEN_SECONDS)
                    try:
                        async with asyncio.TaskGroup() as pumps:
                            pumps.create_task(self._pump(reader, far_writer))
                            pumps.create_task(self._pump(far_reader, writer))
                    finally:
                        far_writer.close()
        finally:
            self._streams.discard(stream)
            writer.close()

    async def _pump(self, source: Any, sink: Any) -> None:
        while data := await source.read(65536):
            self._bytes += len(data)
            sink.write(data)
            await sink.drain()
        sink.write_eof()
