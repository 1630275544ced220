"""Heartbeats in, and bots out."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from tests.support.server import Server

from . import bare, filling, load
from .figures import Figure, in_turns


def ingest(home: Path) -> Iterator[Figure]:
    with Server(home, forked=False) as server:
        filling.heartbeats(server, bots=1000, each=1)
        token = {"Authorization": f"Bearer {server.start().secrets['BOTPLANE_INGEST_TOKEN']}"}
        bodies = [filling.heartbeat(number) for number in range(1000)]
        ours = itertools.cycle(
            [load.request("POST", "/ingest/heartbeat", token, b) for b in bodies]
        )
        base = itertools.cycle(
            [
                load.request("POST", f"/publish/sample.{n}", token, body)
                for n, body in enumerate(bodies)
            ]
        )
        with bare.beside(server) as url:
            yield in_turns(
                "`POST /ingest/heartbeat`",
                "requests/s",
                lambda: load.settled_rate(server, ours),
                lambda: load.rate(url, base),
            )


def listing(home: Path) -> Iterator[Figure]:
    with Server(home, forked=False) as server:
        filling.heartbeats(server, bots=1000, each=1)
        token = {"X-Admin-Token": server.start().secrets["ADMIN_TOKEN"]}
        requests = itertools.repeat(load.request("GET", "/bots", token))
        with bare.beside(server) as url:
            yield in_turns(
                "`GET /bots`, 1,000 bots",
                "requests/s",
                lambda: load.rate(server.url, requests, connections=8),
                lambda: load.rate(url, requests, connections=8),
            )
