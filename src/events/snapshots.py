"""JetStream's snapshots: a stream as bytes, with its sequences and the broker's times."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from .connection import BrokerRefused, Connection
from .errors import LogUnavailable
from .log import NO_SUCH_STREAM

Json = dict[str, Any]

RESTORING = "BOTPLANE_RESTORING"
"""A stream that exists from the start of a restore until all of it has succeeded."""
ORIGIN = "botplane.origin"
"""In a restored stream's metadata. Its replicas disagree about when it was created."""

_CHUNK_BYTES = 64 * 1024
_WINDOW_BYTES = 16 * _CHUNK_BYTES  # what the broker sends ahead of our acks
_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.05
_COMPLETE = (b"", b"204")
_WITH_WINDOWS_AND_RESETS = (2, 14)
_TOO_SLOW = (
    "NATS gave up, as it does when it takes 5 s to store a block. With one replica and "
    "`sync_interval: always` it syncs each message, so relax that setting while you restore"
)


@dataclass(frozen=True)
class Snapshot:
    config: Json
    state: Json
    chunks: AsyncIterator[bytes]
    """Read them at once: the broker gives up on a reader that pauses for a few seconds."""


@dataclass(frozen=True)
class Durable:
    config: Json
    done_through: int
    """Every message up to this sequence has been acknowledged."""


def version(connection: Connection) -> tuple[int, int]:
    server = connection.client.connected_server_version
    return server.major, server.minor


async def info(connection: Connection, stream: str) -> Json | None:
    try:
        return await connection.api(f"STREAM.INFO.{stream}")
    except BrokerRefused as refusal:
        if refusal.code == NO_SUCH_STREAM:
            return None
        raise


async def call(connection: Connection, api: str, **arguments: Any) -> Json:
    """`Connection.api`, for what may take the broker a while."""
    body = json.dumps(arguments).encode() if arguments else b""
    return _reply(await connection.ask(f"$JS.API.{api}", body, _PATIENCE_SECONDS))


@asynccontextmanager
async def take(connection: Connection, stream: str) -> AsyncIterator[Snapshot]:
    """The stream up to where it ends on entry, without its consumers."""
    arrived: asyncio.Queue[tuple[bytes, bytes, bytes] | None] = asyncio.Queue()

    def tap(_: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        arrived.put_nowait((reply, headers, body))

    async def chunks() -> AsyncIterator[bytes]:
        while True:
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    message = await arrived.get()
            except TimeoutError:
                raise LogUnavailable(f"the snapshot of {stream} stopped arriving") from None
            if message is None:
                raise LogUnavailable("the connection to NATS was lost")
            reply, headers, body = message
            if not body:
                status = headers.partition(b"\r\n")[0].removeprefix(b"NATS/1.0").strip()
                if status[:3] in _COMPLETE:
                    return
                raise LogUnavailable(f"the snapshot of {stream} failed: {status.decode()}")
            yield body
            if reply:
                await connection.publish(reply.decode(), b"")

    async with connection.inbox(tap, lambda: arrived.put_nowait(None)) as inbox:
        options = {"deliver_subject": inbox, "no_consumers": True, "chunk_size": _CHUNK_BYTES}
        if version(connection) >= _WITH_WINDOWS_AND_RESETS:
            options["window_size"] = _WINDOW_BYTES
        started = await call(connection, f"STREAM.SNAPSHOT.{stream}", **options)
        yield Snapshot(started["config"], started["state"], chunks())


async def load(connection: Connection, config: Json, state: Json, chunks: Iterable[bytes]) -> Json:
    """Create a stream from a snapshot, and return its state. A failure may leave a part of it."""
    opened = await call(connection, f"STREAM.RESTORE.{config['name']}", config=config, state=state)
    subject = opened["deliver_subject"]
    for chunk in chunks:
        objection = await connection.ask(subject, chunk, _PATIENCE_SECONDS)
        if b"closed pipe" in objection:
            raise LogUnavailable(_TOO_SLOW)
        if objection:
            _reply(objection)
    loaded: Json = _reply(await connection.ask(subject, b"", _PATIENCE_SECONDS))["state"]
    return loaded


async def durables(connection: Connection, stream: str) -> list[Durable]:
    found: list[Json] = []
    while True:
        page = await call(connection, f"CONSUMER.LIST.{stream}", offset=len(found))
        found += page["consumers"]
        if not page["consumers"] or len(found) >= page["total"]:
            break
    return [
        Durable(consumer["config"], consumer["ack_floor"]["stream_seq"])
        for consumer in found
        if consumer["config"].get("durable_name") and consumer["config"]["deliver_policy"] == "all"
    ]


async def resume(connection: Connection, stream: str, durable: Durable) -> None:
    """Create the consumer past what it had done. An older broker leaves it to begin again."""
    if version(connection) < _WITH_WINDOWS_AND_RESETS:
        return
    name = f"{stream}.{durable.config['durable_name']}"
    config = durable.config | {"num_replicas": 0}  # as many as its stream
    await call(connection, f"CONSUMER.CREATE.{name}", stream_name=stream, config=config)
    if durable.done_through:
        await call(connection, f"CONSUMER.RESET.{name}", seq=durable.done_through + 1)


async def await_replicas(connection: Connection, stream: str, messages: int, replicas: int) -> None:
    """A snapshot is loaded on one node, which calls the others current before they have it all."""
    held: dict[str, int] = {}
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while sum(count >= messages for count in held.values()) < replicas:
        if time.monotonic() > deadline:
            raise LogUnavailable(f"a replica of {stream} is not catching up")
        with suppress(LogUnavailable):
            node, count = await _count_on_any_replica(connection, stream)
            if count > held.get(node, -1):
                held[node], deadline = count, time.monotonic() + _PATIENCE_SECONDS
        await asyncio.sleep(_POLL_SECONDS)


async def _count_on_any_replica(connection: Connection, stream: str) -> tuple[str, int]:
    """A consumer of one replica is put on a random node of its stream, and counts what is there."""
    config = {"ack_policy": "none", "num_replicas": 1, "mem_storage": True}
    probe = await connection.api(f"CONSUMER.CREATE.{stream}", stream_name=stream, config=config)
    await connection.api(f"CONSUMER.DELETE.{stream}.{probe['name']}")
    return probe["cluster"]["leader"], probe["num_pending"]


def _reply(raw: bytes) -> Json:
    if not raw:
        raise LogUnavailable("JetStream did not answer")
    if not raw.startswith(b"{"):
        raise LogUnavailable(raw.decode(errors="replace").removeprefix("-ERR").strip(" '"))
    reply: Json = json.loads(raw)
    if "error" in reply:
        raise BrokerRefused(reply["error"])
    return reply
