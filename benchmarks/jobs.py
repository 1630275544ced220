"""That a snapshot does not pay for history, and a change does not pay for its audience."""

import itertools
import resource
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from tests.support.jobs import SNAPSHOT, STREAM, job, order
from tests.support.server import Server

from . import load
from .figures import Figure, in_turns

UNLIMITED = {"BOT_STATUS_HTTP_SNAPSHOT_RPS": 0, "BOT_STATUS_HTTP_MAX_SSE_PER_IP": 0}
CHANGES = 5


def with_history(server: Server, finished: int) -> None:
    """The finished jobs are children of the active order, and in the chat that is asked about."""
    wire = server.start().wire()
    order(server, 1, order_id="order")
    done = {
        "chat_id": 1,
        "role": "backend",
        "state": "done",
        "title": "Done",
        "parent_job_id": "order",
    }
    for number in range(1, finished + 1):
        (wire.publish if number % 1000 else wire.request)(f"botplane.job.{number}", done)
    for state in ("running", "queued") * 10:
        job(server, 1, state, parent_job_id="order")
    server.settle()
    assert server.get(SNAPSHOT)["orders_active"][0]["children_counts"]["done"] == finished


def snapshot_milliseconds(server: Server) -> float:
    token = {"X-Admin-Token": server.secrets["ADMIN_TOKEN"]}
    requests = itertools.cycle(load.request("GET", SNAPSHOT + q, token) for q in ("", "?chat_id=1"))
    return 1000 / load.rate(server.url, requests, connections=1, seconds=1)


def snapshot(home: Path) -> Iterator[Figure]:
    settings = UNLIMITED | {"BOTPLANE_SYNC_INTERVAL": "2m"}  # only reads are measured
    with Server(home / "long", **settings) as long, Server(home / "short", **settings) as short:
        with_history(long, 100_000)
        with_history(short, 1000)
        yield in_turns(
            "A status snapshot: 100,000 finished jobs, and 1,000",
            "ms",
            lambda: snapshot_milliseconds(long),
            lambda: snapshot_milliseconds(short),
        )


def queries_per_change(server: Server, streams: int) -> float:
    """Half of the streams watch everything, and each of the others a chat of its own."""

    def await_text(client: socket.socket, text: str) -> None:
        received = b""
        while text.encode() not in received:
            received += client.recv(2**16)

    def queries() -> float:
        return server.metric("botplane_queries_total")

    token, address = {"X-Admin-Token": server.secrets["ADMIN_TOKEN"]}, server.url.split(":")
    with ExitStack() as stack:
        clients = []
        for number in range(streams):
            client = stack.enter_context(
                socket.create_connection(("127.0.0.1", int(address[2])), 30)
            )
            client.sendall(
                load.request("GET", STREAM + f"?chat_id={number + 1}" * (number % 2), token)
            )
            clients.append(client)
        for client in clients:
            await_text(client, "snapshot_hash")
        first, second = queries(), queries()  # reading the metrics makes queries too
        for _ in range(CHANGES):
            job(server, 1, job_id="changing", title=(title := f"At {time.time()}"))
            for client in clients[::2]:
                await_text(client, title)
        return (queries() - second - (second - first)) / CHANGES


def audience(home: Path) -> Iterator[Figure]:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(4096, most) if most > 0 else 4096, most))
    with Server(home, **UNLIMITED) as server:
        server.start()
        yield in_turns(
            "Queries for one job's change: 500 open streams, and 1",
            "queries",
            lambda: queries_per_change(server, 500),
            lambda: queries_per_change(server, 1),
        )
