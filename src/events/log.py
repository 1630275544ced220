"""The log: JetStream streams that botplane appends to and reads from."""

import asyncio
import secrets
import time
from base64 import b64decode
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from .base import Event, Message, Stream
from .connection import BrokerRefused, Connection, NoAnswer, Security
from .errors import LogUnavailable, Overtaken, TooLarge
from .reader import BATCH_MESSAGES, Batch, Reader

RESTORING = "BOTPLANE_RESTORING"
"""A stream that exists from the start of a restore until all of it has succeeded."""
ORIGIN = "botplane.origin"
"""In a restored stream's metadata. Its replicas disagree about when it was created."""

NO_SUCH_STREAM = 10059
NO_SUCH_MESSAGE = 10037
_WRONG_LAST_SEQUENCE = (10071, 10164)
_SUBJECTS_TAKEN = 10065
_UNSETTLED = (10005, 10008, 10058, 10118)  # too few peers, no leader, just created, offline
_OPEN_BATCHES = 16  # the broker allows 50 per stream, among all writers


@dataclass(frozen=True)
class Head:
    """Where a stream ended at one moment. Times are the broker's."""

    origin: str
    """Its creation, or restore. A position means nothing in a stream of another origin."""
    seq: int
    messages: int
    last_time: datetime
    now: datetime

    def holds(self, origin: str, position: int) -> bool:
        return origin == self.origin and position <= self.seq


class Log:
    def __init__(
        self,
        urls: Sequence[str],
        streams: Sequence[Stream],
        *,
        replicas: int | None = None,
        security: Security | None = None,
    ) -> None:
        """With no `replicas`, new streams have one and the others keep what they have."""
        self.replicas = replicas
        self._security = security
        self.streams = [stream for stream in streams if not stream.internal]
        self._declared = streams
        self._urls = urls
        self._connection: Connection | None = None
        self._why_not = "not connected to NATS yet"
        self._open_batches = asyncio.Semaphore(_OPEN_BATCHES)

    @property
    def connection(self) -> Connection:
        if self._connection is None:
            raise LogUnavailable(self._why_not)
        return self._connection

    async def connect(self, *, patience: float = 0) -> None:
        """Connect, and create whichever streams are missing.

        A cluster that is still forming, or creating them for another process, gets `patience`.
        """
        await self.close()
        connection = None
        try:
            connection = await Connection.open(self._urls, self._security)
            deadline = time.monotonic() + patience
            for stream in self._declared:
                while not await _declared(connection, stream, self.replicas, deadline):
                    await asyncio.sleep(0.25)
        except BaseException as error:
            if isinstance(error, LogUnavailable):
                self._why_not = error.reason
            if connection is not None:
                await connection.close()
            raise
        self._connection = connection

    async def stay_connected(self) -> None:
        """Hold a connection until it is lost. Call again for a new one."""
        if self._connection is None:
            await self.connect()
        await self.connection.lost()
        self._why_not = "the connection to NATS was lost"
        await self.close()
        raise LogUnavailable(self._why_not)

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.close()

    async def publish(self, subject: str, body: bytes) -> int:
        """Store a message as a bot would, and return its sequence once it is on disk."""
        return await self._store(subject, body, None)

    async def append(self, subject: str, events: Sequence[Event], *, expect: int) -> int:
        """Store all of `events` or none, and return the sequence of the last.

        Raises `Overtaken` unless the subject's latest message is at `expect` (0 for none).
        A subject with a `*` stands for several: each event's `route` says which it goes to.
        """
        *earlier, last = [(subject.replace("*", e.route), e.encode()) for e in events]
        headers = {"Nats-Expected-Last-Subject-Sequence": str(expect)}
        if "*" in subject:
            headers["Nats-Expected-Last-Subject-Sequence-Subject"] = subject
        if not earlier:
            return await self._store(*last, headers)
        for _, body in (*earlier, last):
            self._check_size(body)
        batch_id = secrets.token_hex(12)
        async with self._open_batches:
            for number, message in enumerate(earlier, 1):
                headers |= {"Nats-Batch-Id": batch_id, "Nats-Batch-Sequence": str(number)}
                await self.connection.publish(*message, headers)
                headers = {"Nats-Batch-Id": batch_id}
            headers |= {"Nats-Batch-Sequence": str(len(events)), "Nats-Batch-Commit": "1"}
            return await self._store(*last, headers)

    async def _store(self, subject: str, body: bytes, headers: dict[str, str] | None) -> int:
        self._check_size(body)
        try:
            return int((await self.connection.request(subject, body, headers))["seq"])
        except BrokerRefused as refusal:
            if refusal.code in _WRONG_LAST_SEQUENCE:
                raise Overtaken(subject) from None
            raise

    def _check_size(self, body: bytes) -> None:
        if len(body) > self.connection.max_body:
            raise TooLarge(self.connection.max_body)

    async def head(self, stream: Stream) -> Head:
        info = await self.connection.api(f"STREAM.INFO.{stream.name}")
        state = info["state"]
        return Head(
            origin=info["config"].get("metadata", {}).get(ORIGIN, info["created"]),
            seq=state["last_seq"],
            messages=state["messages"],
            last_time=datetime.fromisoformat(state["last_ts"]),
            now=datetime.fromisoformat(info["ts"]),
        )

    async def purge(self, stream: Stream, subject: str, through: int) -> None:
        await self.connection.api(f"STREAM.PURGE.{stream.name}", filter=subject, seq=through + 1)

    async def holds(self, stream: Stream, seq: int) -> bool:
        """Whether the message at `seq` is still there."""
        return await self._get(stream, seq=seq) is not None

    async def next_on(self, stream: Stream, subject: str, *, after: int) -> Message | None:
        return await self._get(stream, seq=after + 1, next_by_subj=subject)

    async def last_on(self, stream: Stream, subject: str) -> Message | None:
        return await self._get(stream, last_by_subj=subject)

    async def _get(self, stream: Stream, **which: Any) -> Message | None:
        try:
            found = (await self.connection.api(f"STREAM.MSG.GET.{stream.name}", **which))["message"]
        except BrokerRefused as refusal:
            if refusal.code == NO_SUCH_MESSAGE:
                return None
            raise
        time_ns = round(datetime.fromisoformat(found["time"]).timestamp() * 1e6) * 1000
        return Message(found["seq"], time_ns, found["subject"], b64decode(found.get("data", "")))

    @asynccontextmanager
    async def read(
        self,
        stream: Stream,
        head: Head,
        *,
        after: int,
        subjects: Sequence[str] = (),
        size: int = BATCH_MESSAGES,
    ) -> AsyncIterator[AsyncIterator[Batch]]:
        """Follow a stream without end. `head` is a recent one, that `after` was checked against."""
        async with Reader(self.connection, stream, after, size).open(head.seq, subjects) as reader:
            yield reader

    async def between(
        self, stream: Stream, after: int, until: int, subjects: Sequence[str] = ()
    ) -> AsyncIterator[Message]:
        async with self.read(
            stream, await self.head(stream), after=after, subjects=subjects
        ) as read:
            async for batch in read:
                for message in batch.until(until).messages:
                    yield message
                if batch.position >= until:
                    return


async def _declared(
    connection: Connection, stream: Stream, replicas: int | None, deadline: float
) -> bool:
    try:
        await _declare(connection, stream, replicas)
    except (NoAnswer, BrokerRefused) as error:
        if isinstance(error, BrokerRefused) and error.code == _SUBJECTS_TAKEN:
            holders = await connection.api("STREAM.NAMES", subject=stream.subjects[0])
            if RESTORING in (holders["streams"] or ()):
                raise LogUnavailable(
                    "a restore has not finished: wait for it, or run `botplane restore` again"
                ) from None
        lasting = isinstance(error, BrokerRefused) and error.code not in _UNSETTLED
        if lasting or time.monotonic() >= deadline:
            raise
        return False
    return True


async def _declare(connection: Connection, stream: Stream, replicas: int | None) -> None:
    """Create the stream, or correct what we depend on and leave the rest to its operator."""
    needed: dict[str, Any] = {
        "subjects": list(stream.subjects),
        "max_msgs_per_subject": stream.samples_per_subject or -1,
        "max_age": stream.keeps_seconds * 10**9,
    }
    if replicas:
        needed["num_replicas"] = replicas
    if stream.written_by_bots:
        # The least allowed. Within it, one bot's Nats-Msg-Id would cancel another's equal one.
        needed["duplicate_window"] = 100 * 10**6
    else:
        needed["allow_atomic"] = True
    try:
        config = (await connection.api(f"STREAM.INFO.{stream.name}"))["config"]
    except BrokerRefused as refusal:
        if refusal.code != NO_SUCH_STREAM:
            raise
        config = {"name": stream.name, "description": stream.description, "storage": "file"}
        # When full, refuse new messages: the default is to drop the oldest.
        await connection.api(f"STREAM.CREATE.{stream.name}", **config, **needed, discard="new")
    else:
        if config | needed != config:
            await connection.api(f"STREAM.UPDATE.{stream.name}", **config | needed)
