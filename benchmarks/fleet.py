"""Heartbeats in, bots out, and the rebuild between them."""

import asyncio
import itertools
import json
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import nats
import psutil
import uvloop

from tests.support.server import Server
from tests.support.waiting import eventually

from . import bare, load
from .figures import Figure, in_turns


def heartbeat(number: int) -> bytes:
    return json.dumps(
        {
            "bot_id": f"bot-{number}",
            "instance_id": f"instance-{number}",
            "runtime_mode": "PAPER",
            "exchange": "BINANCE",
            "symbol": "BTCUSDT",
            "version": "1.0.1",
            "timestamp": "2026-02-14T08:35:00.123456+00:00",
            "metadata": {"open_orders": 3},
        }
    ).encode()


def fill(server: Server, bots: int, each: int) -> None:
    """Only here are writes not synced. The server is left stopped, with its settings as shipped."""
    server.settings["BOTPLANE_SYNC_INTERVAL"] = "2m"
    wire = server.start().wire()
    for count in range(1, bots * each + 1):
        send = wire.publish if count % 1000 else wire.request
        send(f"botplane.heartbeat.bot-{count % bots}", heartbeat(count % bots))
    eventually(lambda: server.get("/api/v1/log")["total"] >= bots, 300)
    server.flush_watchdog()
    server.stop()
    del server.settings["BOTPLANE_SYNC_INTERVAL"]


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


def peak_memory_of_a_cold_start(server: Server) -> float:
    """Megabytes, at the most, while every table is built from the log."""
    shutil.rmtree(server.data / "postgres")
    process, peak = psutil.Process(server.start(ready=False).process.pid), 0

    def ready() -> bool:
        nonlocal peak
        peak = max(peak, process.memory_info().rss)
        return server.anyone.get("/api/v1/ready").status_code == 200

    eventually(ready, 300)
    server.stop()
    return peak / 2**20


def rebuild(home: Path) -> Iterator[Figure]:
    with Server(home) as server:
        fill(server, bots=10_000, each=2)
        short = [peak_memory_of_a_cold_start(server) for _ in range(3)]
        fill(server, bots=10_000, each=18)
        long = [peak_memory_of_a_cold_start(server) for _ in range(3)]
        yield Figure("Peak memory in a rebuild: 200,000 heartbeats, and 20,000", "MB", long, short)

        def ours() -> float:
            started = time.perf_counter()
            path = "/api/v1/projections/heartbeats/rebuild?wait=true"
            server.admin.post(path, timeout=300).raise_for_status()
            return 200_000 / (time.perf_counter() - started)

        server.start().flush_watchdog()
        work = "Rebuild of 200,000 heartbeats of 10,000 bots"
        yield in_turns(work, "events/s", ours, lambda: ordered_read(server, "BOTPLANE_HEARTBEATS"))


def ingest(home: Path) -> Iterator[Figure]:
    with Server(home) as server:
        fill(server, bots=1000, each=1)
        token = {"Authorization": f"Bearer {server.start().secrets['BOTPLANE_INGEST_TOKEN']}"}
        bodies = [heartbeat(number) for number in range(1000)]
        ours = itertools.cycle(
            [load.request("POST", "/ingest/heartbeat", token, b) for b in bodies]
        )
        base = itertools.cycle(
            [load.request("POST", f"/publish/{n}", token, body) for n, body in enumerate(bodies)]
        )
        with bare.beside(server) as url:
            yield in_turns(
                "`POST /ingest/heartbeat`",
                "requests/s",
                lambda: load.rate(server.url, ours),
                lambda: load.rate(url, base),
            )


def listing(home: Path) -> Iterator[Figure]:
    with Server(home) as server:
        fill(server, bots=1000, each=1)
        token = {"X-Admin-Token": server.start().secrets["ADMIN_TOKEN"]}
        requests = itertools.repeat(load.request("GET", "/bots", token))
        with bare.beside(server) as url:
            yield in_turns(
                "`GET /bots`, 1,000 bots",
                "requests/s",
                lambda: load.rate(server.url, requests, connections=8),
                lambda: load.rate(url, requests, connections=8),
            )
