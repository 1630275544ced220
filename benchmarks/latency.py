"""How soon one event shows: in a table, and at a thousand sockets."""

import asyncio
import base64
import os
import resource
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

import asyncpg
import nats
import uvloop

from botplane.events.signals.pipeline import DECIDED
from botplane.projections.fleet.tables import latest
from tests.support.server import Server
from tests.support.signals import SignalServer

from . import bare, filling, load
from .figures import Figure, in_turns

AUDIENCE = 1000
_REST_SECONDS = 0.1


async def median_milliseconds(act: Callable[[], Awaitable[None]], times: int) -> float:
    taken = []
    for _ in range(times):
        await asyncio.sleep(_REST_SECONDS)
        started = time.perf_counter()
        await act()
        taken.append((time.perf_counter() - started) * 1000)
    return median(taken)


async def until_readable(server: Server, subject: str, table: str) -> float:
    database = await asyncpg.connect(server.database_url)
    async with await nats.connect(server.nats_url("botplane")) as client:

        async def publish_and_read() -> None:
            stored = await client.jetstream().publish(subject, filling.heartbeat(0))
            query = f"SELECT seq FROM {table} WHERE bot_id = 'bot-0'"
            while await database.fetchval(query) != stored.seq:
                pass

        try:
            return await median_milliseconds(publish_and_read, 20)
        finally:
            await database.close()


def readable(home: Path) -> Iterator[Figure]:
    with Server(home, forked=False) as server, bare.beside(server.start()):
        yield in_turns(
            "Heartbeat published to readable, idle",
            "ms",
            lambda: uvloop.run(until_readable(server, "botplane.heartbeat.bot-0", latest.fullname)),
            lambda: uvloop.run(until_readable(server, bare.PROJECTED, "bare_latest")),
        )


class Listener(asyncio.Protocol):
    """Counts what arrives, and parses nothing."""

    def __init__(self, arrivals: asyncio.Semaphore) -> None:
        self._arrivals = arrivals

    def data_received(self, data: bytes) -> None:
        if data.startswith(b"HTTP/1.1 101") or b"published_at" in data:
            self._arrivals.release()


async def until_all_have_it(
    signal_server: SignalServer, url: str, message: Callable[[], tuple[str, bytes]]
) -> float:
    address, arrivals, transports = urlsplit(url), asyncio.Semaphore(0), []
    headers = {
        "Upgrade": "websocket",
        "Connection": "Upgrade",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": base64.b64encode(os.urandom(16)).decode(),
        "Authorization": f"Bearer {signal_server.secrets['AUTH_TOKEN_READ']}",
    }
    for _ in range(AUDIENCE):
        transport, _ = await asyncio.get_running_loop().create_connection(
            lambda: Listener(arrivals), address.hostname, address.port
        )
        transport.write(load.request("GET", "/api/v1/ws/stream", headers))
        transports.append(transport)
        await asyncio.wait_for(arrivals.acquire(), 10)

    async with await nats.connect(signal_server.nats_url("botplane")) as client:

        async def publish_and_hear() -> None:
            await client.publish(*message())
            async with asyncio.timeout(10):
                for _ in range(AUDIENCE):
                    await arrivals.acquire()

        try:
            return await median_milliseconds(publish_and_hear, 11)
        finally:
            for transport in transports:
                transport.abort()


def broadcast(home: Path) -> Iterator[Figure]:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with (
        SignalServer(home, forked=False) as signal_server,
        bare.beside(signal_server.start()) as url,
    ):
        with signal_server.socket() as socket:
            story = filling.Story(signal_server)
            pushed = socket.recv(10).encode()

        def decision() -> tuple[str, bytes]:
            return next(message for message in story.again() if DECIDED in message[0])

        yield in_turns(
            f"A decision to {AUDIENCE:,} WebSocket clients, last arrival",
            "ms",
            lambda: uvloop.run(until_all_have_it(signal_server, signal_server.url, decision)),
            lambda: uvloop.run(
                until_all_have_it(signal_server, url, lambda: (bare.BROADCAST, pushed))
            ),
        )
