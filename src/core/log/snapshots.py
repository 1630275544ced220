"""JetStream's snapshots: a stream as bytes, with its sequences and times."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..errors import LogUnavailable
from .connection import NO_SUCH_STREAM, Connection, Json, NatsRefused, NoAnswer, read_reply, unless
from .declaring import FORMING, SETTLE_SECONDS
from .frames import status_of

_CHUNK_BYTES = 64 * 1024
_WINDOW_BYTES = 16 * _CHUNK_BYTES  # what NATS sends ahead of our acks
_PATIENCE_SECONDS = 120
_FORMING_SECONDS = 30
_POLL_SECONDS = 0.05
_TRIES_TO_BE_HEARD = 100
_TRIES_TO_RESET = 10
_COMPLETE = ("", "204")
_NOBODY_LISTENS = "503"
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
    """Read them at once: NATS gives up on a reader that pauses for a few seconds."""


@dataclass(frozen=True)
class Durable:
    config: Json
    done_through: int
    """Every message up to this sequence has been acknowledged."""


class _Received(NamedTuple):
    reply: str
    status: str
    body: bytes


def version(connection: Connection) -> tuple[int, int]:
    server = connection.client.connected_server_version
    return server.major, server.minor


async def info(connection: Connection, stream: str) -> Json | None:
    return await unless(NO_SUCH_STREAM, call(connection, f"STREAM.INFO.{stream}"))


async def call(connection: Connection, api: str, **arguments: Any) -> Json:
    """`Connection.api`, for what may take a while, or meet a cluster that is still forming."""
    deadline = time.monotonic() + _FORMING_SECONDS
    while True:
        try:
            return await connection.api(api, _PATIENCE_SECONDS, **arguments)
        except NatsRefused as refusal:
            if refusal.code not in FORMING or time.monotonic() > deadline:
                raise
        await asyncio.sleep(SETTLE_SECONDS)


@asynccontextmanager
async def take(connection: Connection, stream: str) -> AsyncIterator[Snapshot]:
    """The stream up to where it ends on entry, without its consumers."""

    async def chunks() -> AsyncIterator[bytes]:
        while (received := await receive()).body:
            yield received.body
            if received.reply:
                await connection.publish(received.reply, b"")
        if received.status[:3] not in _COMPLETE:
            raise LogUnavailable(f"the snapshot of {stream} failed: {received.status}")

    async with _inbox(connection) as (inbox, receive):
        options = {"deliver_subject": inbox, "no_consumers": True, "chunk_size": _CHUNK_BYTES}
        if version(connection) >= _WITH_WINDOWS_AND_RESETS:
            options["window_size"] = _WINDOW_BYTES
        started = await call(connection, f"STREAM.SNAPSHOT.{stream}", **options)
        yield Snapshot(started["config"], started["state"], chunks())


async def load(connection: Connection, config: Json, state: Json, chunks: Iterable[bytes]) -> Json:
    """Create a stream from a snapshot, and return its state. A failure may leave a part of it."""
    opened = await call(connection, f"STREAM.RESTORE.{config['name']}", config=config, state=state)
    async with _sending(connection, opened["deliver_subject"]) as send:
        for chunk in chunks:
            if b"closed pipe" in (error := await send(chunk)):
                raise LogUnavailable(_TOO_SLOW)
            if error:
                read_reply(error)
        loaded: Json = read_reply(await send(b""))["state"]
    return loaded


@asynccontextmanager
async def _sending(
    connection: Connection, subject: str
) -> AsyncIterator[Callable[[bytes], Awaitable[bytes]]]:
    """Unlike `Connection.ask`, tells an empty ack from nobody listening, which would lose a chunk.

    In a cluster, our node may learn of the subject only after we have.
    """
    async with _inbox(connection) as (inbox, receive):

        async def send(chunk: bytes) -> bytes:
            for _ in range(_TRIES_TO_BE_HEARD):
                await connection.publish(subject, chunk, reply=inbox)
                _, status, body = await receive()
                if not status.startswith(_NOBODY_LISTENS):
                    return body
                await asyncio.sleep(_POLL_SECONDS)
            raise LogUnavailable("NATS has stopped taking the snapshot")

        yield send


@asynccontextmanager
async def _inbox(
    connection: Connection,
) -> AsyncIterator[tuple[str, Callable[[], Awaitable[_Received]]]]:
    """An inbox, and a way to wait for its next message."""
    arrived: asyncio.Queue[_Received | None] = asyncio.Queue()

    def tap(_: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        arrived.put_nowait(_Received(reply.decode(), status_of(headers), body))

    async def receive() -> _Received:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                received = await arrived.get()
        except TimeoutError:
            raise LogUnavailable(f"NATS was silent for {_PATIENCE_SECONDS} s") from None
        if received is None:
            raise LogUnavailable("the connection to NATS was lost")
        return received

    async with connection.inbox(tap, lambda: arrived.put_nowait(None)) as inbox:
        yield inbox, receive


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
    """Create the consumer past what it had done. Failing that, it merely begins again."""
    if version(connection) < _WITH_WINDOWS_AND_RESETS:
        return
    name = f"{stream}.{durable.config['durable_name']}"
    config = durable.config | {"num_replicas": 0}  # as many as its stream
    await call(connection, f"CONSUMER.CREATE.{name}", stream_name=stream, config=config)
    for _ in range(_TRIES_TO_RESET if durable.done_through else 0):
        with suppress(NoAnswer):  # in a cluster, its leader may not be listening yet
            await connection.api(f"CONSUMER.RESET.{name}", seq=durable.done_through + 1)
            return
        await asyncio.sleep(_POLL_SECONDS)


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
