"""Reads a stream in order from a position, in batches of whatever has arrived.

This is an ordered consumer (ephemeral, unacknowledged, checked for gaps) that pulls, so no more
than two batches are ever in memory, however far behind the reader is.
"""

import asyncio
import json
import re
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from ..errors import LogUnavailable
from .actors import ActorOf, header_in, no_actor
from .connection import TIMEOUT, Connection
from .events import Message, Stream
from .frames import status_of
from .ranges import Ranges

BATCH_MESSAGES = 2000
BATCH_BYTES = 4 * 1024 * 1024
IDLE_SECONDS = 5

_SECOND = 10**9
_FILL_SECONDS = 0.05
_OVERDUE_SECONDS = 0.25
_LONGEST_PAUSE = 0.1
_UNHEARD_PULLS = 5
_UNDELIVERED = re.compile(rb"Nats-Pending-Messages: (\d+)")


@dataclass(frozen=True)
class Batch:
    """Every message up to `position` that earlier batches did not hold. Empty when idle."""

    messages: Sequence[Message]
    position: int
    backlog: bool = False
    """Whether NATS has more waiting."""

    async def linger(self) -> None:
        """Under steady load a pause makes the next batch larger. A lone event causes none."""
        if len(self.messages) > 1 and not self.backlog:
            await asyncio.sleep(min(0.01 * len(self.messages), _LONGEST_PAUSE))

    def until(self, position: int) -> "Batch":
        if self.position <= position:
            return self
        return Batch([m for m in self.messages if m.seq <= position], position)

    def after(self, position: int) -> "Batch":
        rest = [m for m in self.messages if m.seq > position]
        return Batch(rest, max(position, self.position), self.backlog)


class Reader:
    """Iterate for batches. Raises `LogUnavailable` rather than skip or repeat a message."""

    def __init__(
        self,
        connection: Connection,
        stream: Stream,
        after: int,
        size: int,
        holds_more: Callable[[int, int], Awaitable[bool]],
        actor_of: ActorOf = no_actor,
    ) -> None:
        """`holds_more` asks the stream's leader whether it has any for us between two positions."""
        self._connection = connection
        self._holds_more = holds_more
        self._actor_of = actor_of
        self.on_gaps: Callable[[Ranges], None] | None = None
        """Is told of the sequences that a batch passes over, before the batch is handed out."""
        self._unheard = 0
        self._consumer = f"{stream.name}.read-{secrets.token_hex(8)}"
        self._size = size
        self._position = after
        self._known_end = after
        self._inbox = ""
        self._arrived: list[Message] = []
        self._delivered = 0
        self._awaited = 0
        self._backlog = False
        self._idle = False
        self._failure: str | None = None
        self._progress = asyncio.Event()
        self._complete = asyncio.Event()

    @asynccontextmanager
    async def open(
        self,
        end: int,
        subjects: Sequence[str],
        *,
        latest_only: bool = False,
        headers_only: bool = False,
    ) -> AsyncIterator["Reader"]:
        """`end` is the stream's last sequence, read beforehand. Positions will reach it."""
        stream, name = self._consumer.split(".")
        from_position = {"deliver_policy": "by_start_sequence", "opt_start_seq": self._position + 1}
        config = {
            "name": name,
            "ack_policy": "none",
            **({"deliver_policy": "last_per_subject"} if latest_only else from_position),
            "filter_subjects": list(subjects),
            "headers_only": headers_only,
            "mem_storage": True,
            "num_replicas": 1,
            "inactive_threshold": 60 * _SECOND,
        }
        connection = self._connection
        async with connection.inbox(self._receive, self._connection_lost) as self._inbox:
            call = f"CONSUMER.CREATE.{self._consumer}"
            created = await connection.api(call, stream_name=stream, config=config)
            self._known_end, self._idle = end, created["num_pending"] == 0
            try:
                yield self
            finally:
                with suppress(LogUnavailable):
                    await connection.publish(
                        f"$JS.API.CONSUMER.DELETE.{self._consumer}", b"", reply=self._inbox
                    )

    def __aiter__(self) -> "Reader":
        return self

    async def __anext__(self) -> Batch:
        while not (self._arrived or self._idle):
            if self._unheard:
                await asyncio.sleep(0.01 * 2**self._unheard)
            await self._pull()
            self._progress.clear()
            if self._awaited and not (self._arrived or self._idle or self._failure):
                await self._wait(self._progress, IDLE_SECONDS + TIMEOUT, "NATS stopped answering")
        if self._backlog:
            await self._wait(self._complete, _FILL_SECONDS)
        start = self._position
        if self._arrived:
            self._position = self._arrived[-1].seq
        messages, backlog = self._arrived, self._backlog
        self._arrived, self._idle = [], False
        with suppress(LogUnavailable):  # raised by the next call, once this batch is handled
            if self._position < self._known_end and not backlog and await self._nothing_left():
                self._position = self._known_end
            await self._pull()
        if self.on_gaps and self._position - start > len(messages):
            self.on_gaps(Ranges([(start + 1, self._position)]) - Ranges.of(m.seq for m in messages))
        return Batch(messages, self._position, backlog)

    async def _nothing_left(self) -> bool:
        """The last messages of a stream may have been removed, or be on other subjects.

        Our consumer cannot tell: in a cluster it may be on a replica that has not got them yet.
        """
        return not (await self._holds_more(self._position, self._known_end) or self._arrived)

    async def _wait(self, event: asyncio.Event, seconds: float, failure: str | None = None) -> None:
        try:
            async with asyncio.timeout(seconds):
                await event.wait()
        except TimeoutError:
            self._failure = self._failure or failure

    async def _pull(self) -> None:
        if self._failure:
            raise LogUnavailable(self._failure)
        if self._awaited:
            return
        self._awaited = self._size
        self._complete.clear()
        max_bytes = max(BATCH_BYTES, 2 * self._connection.max_body)
        # NATS passes over an unreadable message without a word, and goes on counting it as pending.
        seconds = _OVERDUE_SECONDS if self._position < self._known_end else IDLE_SECONDS
        request = {"batch": self._size, "max_bytes": max_bytes, "expires": int(seconds * _SECOND)}
        subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._consumer}"
        await self._connection.publish(subject, json.dumps(request).encode(), reply=self._inbox)

    def _receive(self, subject: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        if self._failure:
            return
        if not reply:
            self._receive_status(headers)
            return
        # $JS.ACK.[domain.account.]stream.consumer.tries.seq.delivered.time.pending[.more]
        tokens = reply.split(b".")
        seq, delivered, time_ns, pending = tokens[5:9] if len(tokens) == 9 else tokens[7:11]
        self._delivered += 1
        if int(delivered) != self._delivered:
            self.fail("a message went missing on its way from NATS")
            return
        if int(seq) > self._position:  # a replica that is behind may start earlier than asked
            text = subject.decode(errors="surrogateescape")
            actor = self._actor_of(text, header_in(headers), body) if headers else None
            self._arrived.append(Message(int(seq), int(time_ns), text, body, actor))
        self._unheard = 0
        self._backlog = pending != b"0"
        self._awaited -= 1
        self._progress.set()
        if not (self._backlog and self._awaited):
            self._complete.set()

    def _receive_status(self, headers: bytes) -> None:
        status = status_of(headers)
        if status == "409 Batch Completed":
            return
        if status == "503" and self._unheard < _UNHEARD_PULLS:
            # Word of a new consumer can reach us before it reaches the server that we are on.
            self._unheard, self._awaited = self._unheard + 1, 0
            self._progress.set()
        elif not (status.startswith("408") or "MaxBytes" in status):
            self.fail(f"NATS ended the read ({status})")
        elif (left := _UNDELIVERED.search(headers)) and int(left[1]) != self._awaited:
            self.fail("a message went missing on its way from NATS")
        else:
            if status.startswith("408") and self._awaited == self._size:
                self._idle, self._backlog = True, False
            self._awaited = self._unheard = 0
            self._progress.set()
            self._complete.set()

    def _connection_lost(self) -> None:
        self.fail("the connection to NATS was lost")

    def fail(self, reason: str) -> None:
        self._failure = reason
        self._progress.set()
        self._complete.set()
