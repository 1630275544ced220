"""Tables from the log, against only reading it, and against the eventsourcing package."""

import asyncio
import time
from collections.abc import Iterator
from pathlib import Path

import nats
import uvloop

from tests.support.server import Server
from tests.support.signals import SignalServer

from . import filling
from .figures import Figure, in_turns
from .rival import Rival


def rebuild_seconds(server: Server, projection: str) -> float:
    started = time.perf_counter()
    path = f"/api/v1/projections/{projection}/rebuild?wait=true"
    server.admin.post(path, timeout=900).raise_for_status()
    return time.perf_counter() - started


def ordered_read(server: Server, stream: str) -> float:
    """Messages a second through nats-py's ordered consumer, with nothing done to them."""

    async def read() -> float:
        async with await nats.connect(server.nats_url("botplane")) as client:
            jetstream, done = client.jetstream(), asyncio.Event()
            left = total = (await jetstream.stream_info(stream)).state.messages

            async def count(message: object) -> None:
                nonlocal left
                left -= 1
                if not left:
                    done.set()

            started = time.perf_counter()
            await jetstream.subscribe(">", stream=stream, cb=count, ordered_consumer=True)
            await done.wait()
            return total / (time.perf_counter() - started)

    return uvloop.run(read())


def heartbeats(home: Path) -> Iterator[Figure]:
    with Server(home, forked=False, **filling.NEVER_STALE) as server:
        filling.heartbeats(server, bots=10_000, each=20)
        server.start()

        def ours() -> float:
            return 200_000 / rebuild_seconds(server, "heartbeats")

        work = "Rebuild of 200,000 heartbeats of 10,000 bots"
        yield in_turns(work, "events/s", ours, lambda: ordered_read(server, "BOTPLANE_HEARTBEATS"))
        rival = Rival(server.database_url, events=2000)
        work = "That rebuild, against `eventsourcing`, which commits per event"
        yield in_turns(work, "events/s", ours, rival.rebuild)


def signals(home: Path) -> Iterator[Figure]:
    with SignalServer(home, forked=False) as signal_server:
        filling.signals(signal_server, events=100_000)
        signal_server.start()
        yield in_turns(
            "Rebuild of 100,000 signal events, with decisions",
            "events/s",
            lambda: 100_000 / rebuild_seconds(signal_server, "signals"),
            lambda: ordered_read(signal_server, "BOTPLANE_SIGNALS"),
        )
