"""The log: JetStream streams that botplane appends to and reads from."""

import asyncio
import copy
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import TypeVar

from ..errors import LogUnavailable, TooLarge, WriteConflict
from . import gates
from .actors import HEADER, ActorOf, Attribution
from .connection import Connection, NatsRefused, NoAnswer, Security
from .copies import is_being_rewritten
from .damage import Damaged, Integrity
from .declaring import LONG_AGO, SETTLE_SECONDS, UPGRADED, declare, declare_if_settled, is_unsettled
from .events import Event, Message, Stream
from .reader import BATCH_MESSAGES, Batch, Reader
from .sealing import Sealer

T = TypeVar("T")

ORIGIN = "botplane.origin"
"""In the metadata of a stream that was restored or repaired, in place of its creation time."""

BEGUN_ANEW = "botplane.begun_anew"
"""Beside it: when it was last restored, or a loss was accepted. What it lacked then is no loss."""

MAX_APPEND = 1000
"""The most events that NATS stores atomically."""

_EXPECT = "Nats-Expected-Last-Subject-Sequence"
_WRONG_LAST_SEQUENCE = (10071, 10164)
_LONG_AGO = datetime.fromisoformat(LONG_AGO)
_NEW_ORIGIN = "the stream has a new origin"
_OPEN_BATCHES = 16  # NATS allows 50 per stream, among all writers


@dataclass(frozen=True)
class Head:
    """Where a stream ended at one moment. Times are by NATS's clock."""

    origin: str
    """Its creation, restore or accepted loss. A position means nothing under another origin."""
    seq: int
    messages: int
    last_time: datetime
    now: datetime
    upgraded_at: datetime
    """See `UPGRADED`."""
    first_seq: int = 0
    size: int = 0
    """In bytes."""
    begun_anew_at: datetime = _LONG_AGO
    """See `BEGUN_ANEW`."""
    being_rewritten: bool = False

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
        sealer: Sealer | None = None,
    ) -> None:
        """With no `replicas`, new streams have one and the others keep what they have.

        With no `sealer`, what is on the streams that bots write has no actor.
        """
        self._attribution = Attribution(streams, sealer.sign if sealer else None)
        self.replicas = replicas
        self._security = security
        self.streams = [stream for stream in streams if not stream.internal]
        self._gated = [(gates.prefixes(stream), stream) for stream in streams if stream.gated]
        self.declared = streams
        self.integrity = Integrity()
        self._readers: dict[Stream, dict[Reader, str]] = {}
        """The open ones, each with the origin that it reads."""
        self._origins: dict[Stream, str] = {}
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
        deadline = time.monotonic() + patience
        try:
            while not await self._try_to_connect(deadline):
                await asyncio.sleep(SETTLE_SECONDS)
        except LogUnavailable as error:
            self._why_not = error.reason
            raise

    async def _try_to_connect(self, deadline: float) -> bool:
        connection = await Connection.open(self._urls, self._security)
        try:
            for stream in self.declared:
                await declare(connection, stream, self.replicas)
        except BaseException as error:
            lost = isinstance(error, LogUnavailable) and not connection.client.is_connected
            await connection.close()
            if (lost or is_unsettled(error)) and time.monotonic() < deadline:
                return False
            raise
        self._connection = connection
        return True

    async def retrying(self, work: Callable[[], Awaitable[T]], seconds: float) -> T:
        """For a start, before `stay_connected` runs: sees `work` through a change of leader."""
        deadline = time.monotonic() + seconds
        while True:
            try:
                return await work()
            except LogUnavailable:
                if time.monotonic() >= deadline:
                    raise
            await asyncio.sleep(SETTLE_SECONDS)
            await self.connect(patience=deadline - time.monotonic())

    async def stay_connected(self) -> None:
        """Hold a connection until it is lost. Call again for a new one."""
        try:
            if self._connection is None:
                await self._reconnect()
            await self.connection.lost()
            raise LogUnavailable("the connection to NATS was lost")
        except LogUnavailable as error:
            self._why_not = error.reason
            await self.close()
            raise

    async def _reconnect(self) -> None:
        """A stream that lacks a leader is waited for with the others already in use."""
        connection = await Connection.open(self._urls, self._security)
        try:
            for stream in self.declared:
                while not await declare_if_settled(connection, stream, self.replicas):
                    self._connection = connection
                    await asyncio.sleep(SETTLE_SECONDS)
        except BaseException:
            await connection.close()
            raise
        self._connection = connection

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.close()

    async def publish(self, subject: str, body: bytes) -> int:
        """Store a message as a bot would, and return its sequence once it is on disk."""
        return await self._store(subject, body, self._headers(subject, body, {}) or None)

    async def append(self, subject: str, events: Sequence[Event], *, expect: int) -> int:
        """Store all of `events` or none, and return the sequence of the last.

        Raises `WriteConflict` unless the subject's latest message is at `expect` (0 for none).
        A subject with a `*` stands for several: each event's `route` says which it goes to.
        """
        loss = self.integrity.loss_at(subject) if expect else None
        if loss and loss.holes and not await self.last_on(loss.stream, subject):
            expect = 0  # NATS takes a subject whose latest message is unreadable for an empty one
        expectation = {_EXPECT: str(expect)}
        if "*" in subject:
            expectation[f"{_EXPECT}-Subject"] = subject
        messages = [
            (subject.replace("*", event.route), event.encode(), {} if number else expectation)
            for number, event in enumerate(events)
        ]
        return await self._store_all(messages)

    async def append_first(self, by_subject: Mapping[str, Event]) -> int:
        """Begin each subject with its event: all, or none and `WriteConflict` if one has begun."""
        return await self.append_each({s: ([event], 0) for s, event in by_subject.items()})

    async def append_each(self, by_subject: Mapping[str, tuple[Sequence[Event], int]]) -> int:
        """`append` to many subjects, each with its events and what to expect: all, or none."""
        return await self._store_all(
            [
                (subject, event.encode(), {} if number else {_EXPECT: str(expect)})
                for subject, (events, expect) in by_subject.items()
                for number, event in enumerate(events)
            ]
        )

    async def _store_all(self, messages: Sequence[tuple[str, bytes, dict[str, str]]]) -> int:
        if len(messages) == 1:
            subject, body, headers = messages[0]
            return await self._store(subject, body, self._headers(subject, body, headers))
        batch_id, batch = secrets.token_hex(12), []
        for number, (subject, body, headers) in enumerate(messages, 1):
            place = {"Nats-Batch-Id": batch_id, "Nats-Batch-Sequence": str(number)}
            if number == len(messages):
                place["Nats-Batch-Commit"] = "1"
            batch.append((subject, body, self._headers(subject, body, headers | place)))
        async with self._open_batches:
            for message in batch[:-1]:
                await self.connection.publish(*message)
            return await self._store(*batch[-1])

    def _headers(self, subject: str, body: bytes, for_nats: dict[str, str]) -> dict[str, str]:
        """All the headers of a message. Raises if it would not fit with them, or may not go."""
        if (loss := self.integrity.loss_at(subject)) and loss.stream.closes_if_damaged:
            raise Damaged(loss)
        actor = self._attribution.header(subject, body)
        if len(body) > (room := self.connection.max_body - len(actor.get(HEADER, ""))):
            raise TooLarge(room)
        return for_nats | actor  # last, since NATS searches the whole block for a header's name

    async def _store(self, subject: str, body: bytes, headers: dict[str, str] | None) -> int:
        try:
            for prefixes, stream in self._gated:
                if subject.startswith(prefixes):
                    return await gates.store(self.connection, stream, subject, body, headers)
            return int((await self.connection.request(subject, body, headers))["seq"])
        except NatsRefused as refusal:
            if refusal.code in _WRONG_LAST_SEQUENCE:
                raise WriteConflict(subject) from None
            raise
        except NoAnswer as silence:  # which is also all that NATS says once a disk write has failed
            causes = "it may be stalled, short of a majority, or out of disk space"
            raise LogUnavailable(f"{silence.reason}: {causes}") from None

    def actors_in(self, stream: Stream) -> ActorOf:
        return partial(self._attribution.actor, stream)

    async def head(self, stream: Stream) -> Head:
        info = await self.connection.api(f"STREAM.INFO.{stream.name}")
        state, metadata = info["state"], info["config"].get("metadata", {})
        origin = metadata.get(ORIGIN, info["created"])
        if self._origins.get(stream) != origin:
            self._origins[stream] = origin
            for reader, its_origin in self._readers.get(stream, {}).items():
                if its_origin != origin:
                    reader.fail(_NEW_ORIGIN)
        restored_at = info["created"] if ORIGIN in metadata else LONG_AGO  # by an earlier release
        return Head(
            origin=origin,
            seq=state["last_seq"],
            messages=state["messages"],
            last_time=datetime.fromisoformat(state["last_ts"]),
            now=datetime.fromisoformat(info["ts"]),
            upgraded_at=datetime.fromisoformat(metadata.get(UPGRADED, LONG_AGO)),
            first_seq=state["first_seq"],
            size=state["bytes"],
            begun_anew_at=datetime.fromisoformat(metadata.get(BEGUN_ANEW, restored_at)),
            being_rewritten=is_being_rewritten(info["config"]),
        )

    async def require_whole(self, stream: Stream, *, by_tables: bool = False) -> None:
        if loss := await self.integrity.loss_of(stream, by_tables=by_tables):
            raise Damaged(loss)

    async def require_open(self, stream: Stream) -> None:
        """Call it after reading, since reading is what finds some losses."""
        if stream.closes_if_damaged:
            await self.require_whole(stream)

    def unchecked(self) -> "Log":
        """This log on its present connection, with no stream closed. For repairs."""
        twin = copy.copy(self)
        twin.integrity = Integrity()
        return twin

    async def purge(self, stream: Stream, subject: str, through: int) -> None:
        await self.connection.api(f"STREAM.PURGE.{stream.name}", filter=subject, seq=through + 1)

    async def holds(self, stream: Stream, seq: int) -> bool:
        """Whether the message at `seq` is still there."""
        return await self.connection.message(stream.name, seq=seq) is not None

    async def next_on(self, stream: Stream, subject: str, *, after: int) -> Message | None:
        return await self.connection.message(
            stream.name, actor_of=self.actors_in(stream), seq=after + 1, next_by_subj=subject
        )

    async def last_on(self, stream: Stream, subject: str) -> Message | None:
        return await self.connection.message(
            stream.name, actor_of=self.actors_in(stream), last_by_subj=subject
        )

    @asynccontextmanager
    async def read(
        self,
        stream: Stream,
        head: Head,
        *,
        after: int,
        subjects: Sequence[str] = (),
        size: int = BATCH_MESSAGES,
        latest_only: bool = False,
        headers_only: bool = False,
    ) -> AsyncIterator[AsyncIterator[Batch]]:
        """Follow a stream without end. `head` is a recent one, that `after` was checked against.

        With `latest_only`, it begins with the last message on each of the subjects.
        """

        async def holds_more(after: int, until: int) -> bool:
            found = [await self.next_on(stream, each, after=after) for each in subjects or [">"]]
            return any(message and message.seq <= until for message in found)

        reader = Reader(self.connection, stream, after, size, holds_more, self.actors_in(stream))
        if not (subjects or stream.samples_per_subject):
            reader.on_gaps = partial(self.integrity.note_gaps, stream, head.origin)
        (readers := self._readers.setdefault(stream, {}))[reader] = head.origin
        try:
            if self._origins.get(stream, head.origin) != head.origin:
                raise LogUnavailable(_NEW_ORIGIN)
            async with reader.open(
                head.seq, subjects, latest_only=latest_only, headers_only=headers_only
            ):
                yield reader
        finally:
            del readers[reader]

    async def between(
        self, stream: Stream, after: int, until: int, subjects: Sequence[str] = ()
    ) -> AsyncGenerator[Message]:
        async with self.read(
            stream, await self.head(stream), after=after, subjects=subjects
        ) as read:
            async for batch in read:
                for message in batch.until(until).messages:
                    yield message
                if batch.position >= until:
                    return

    async def latest(self, stream: Stream) -> AsyncIterator[Message]:
        """The last message on each subject, and perhaps some that come meanwhile."""
        head = await self.head(stream)
        async with self.read(
            stream, head, after=0, subjects=stream.subjects, latest_only=True
        ) as read:
            async for batch in read:
                for message in batch.messages:
                    yield message
                if batch.position >= head.seq:
                    return
