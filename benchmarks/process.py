"""What botplane costs to start, and to leave running."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack
from pathlib import Path

import psutil
import uvloop

from botplane.runtime.embedded.nats import Nats
from botplane.runtime.embedded.postgres import Postgres
from botplane.runtime.settings import Settings
from tests.support.server import Server

from . import filling
from .figures import Figure, in_turns

_IDLE_SECONDS = 10


def idle(home: Path) -> Iterator[Figure]:
    with Server(home, forked=False, **filling.NEVER_STALE) as server:
        filling.heartbeats(server, bots=1000, each=1)
        process = psutil.Process(server.start().process.pid)

        def milliseconds_a_second() -> float:
            before = sum(process.cpu_times()[:2])
            time.sleep(_IDLE_SECONDS)
            return (sum(process.cpu_times()[:2]) - before) * 1000 / _IDLE_SECONDS

        yield in_turns(
            "botplane's own process when idle, against one core",
            "ms/s",
            milliseconds_a_second,
            lambda: 1000,
        )


def start(home: Path) -> Iterator[Figure]:
    with Server(home, forked=False, **filling.NEVER_STALE) as server:
        filling.heartbeats(server, bots=1000, each=1)
        server.start().stop()

        def ours() -> float:
            started = time.perf_counter()
            server.start(ready=False)
            while server.anyone.get("/api/v1/ready").status_code != 200:
                time.sleep(0.02)
            seconds = time.perf_counter() - started
            server.stop()
            return seconds

        async def servers_and_imports() -> float:
            settings, secrets = Settings.model_construct(nats_port=0), server.secrets
            started = time.perf_counter()
            imports = "import faststream.nats, starlette.applications"
            subprocess.run([sys.executable, "-c", imports], check=True)
            async with AsyncExitStack() as stack:
                for child in (
                    Nats(server.data / "log", settings, "password", "password"),
                    Postgres(server.data / "postgres", secrets["postgres_password"]),
                ):
                    await stack.enter_async_context(child.running())
                return time.perf_counter() - started

        yield in_turns(
            "A warm start, until ready", "s", ours, lambda: uvloop.run(servers_and_imports())
        )
