"""Reactors: the only consumers that act on the outside world.

Each is a FastStream subscriber on a durable consumer, shared by all workers. Delivery is at least
once, so a handler looks for its outcome before it acts, and appends that outcome through the
rule runner. Rebuilding a projection never involves a reactor.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import structlog
from faststream import AckPolicy
from faststream.nats import JStream, NatsBroker, PullSub
from faststream.security import BaseSecurity, SASLPlaintext
from nats.aio.msg import Msg
from nats.errors import Error as NatsError

from ..errors import Invalid, LogUnavailable, Unavailable
from .actors import HEADER, ActorOf
from .connection import connect_options, forget_unsent_on_loss
from .events import Recorded, Stream
from .log import Log

logger = structlog.get_logger()

_SECOND = 10**9
_FETCH_SECONDS = 5
_LONGEST_RETRY_SECONDS = 60


class RetryLater(Exception):
    """Raised by a handler to be given the event again after a while. It holds up no other."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


@dataclass(frozen=True)
class Reactor:
    name: str
    stream: Stream
    subjects: Sequence[str]
    handle: Callable[[Recorded[Any]], Awaitable[None]]
    concurrency: int = 8
    ack_wait: float = 10
    """How soon another worker takes over from a dead one. A live handler may take longer."""

    async def run(self, log: Log) -> None:
        """React until the connection fails. Call again to carry on."""
        await self._declare(log)
        options = connect_options(log.connection.url, log.connection.security)
        tls = options.pop("tls", None)
        if "user" in options:
            options["security"] = SASLPlaintext(options.pop("user"), options.pop("password"), tls)
        elif tls:
            options["security"] = BaseSecurity(tls)
        broker = NatsBroker(**options, logger=None, error_cb=_ignore)
        subscriber = broker.subscriber(
            stream=JStream(self.stream.name, declare=False),
            durable=self.name,
            subject=self.stream.subjects[0],
            pull_sub=PullSub(),
            ack_policy=AckPolicy.MANUAL,
        )
        free = asyncio.Semaphore(self.concurrency)
        working: dict[int, asyncio.Task[None]] = {}

        async def react(seq: int, message: Msg) -> None:
            retry_in: float | None = 0  # if cancelled, hand the event straight to another worker
            alive = asyncio.create_task(self._keep_alive(message))
            try:
                retry_in = await self._attempt(message, log.actors_in(self.stream))
            finally:
                alive.cancel()
                del working[seq]
                free.release()
                with suppress(NatsError):
                    await (message.ack() if retry_in is None else message.nak(max(retry_in, 0)))

        try:
            forget_unsent_on_loss(client := await broker.connect())
            try:
                # We fetch one event for each free slot. FastStream's own loop would fetch ahead,
                # letting events time out in its queue, and it spins on a closed connection.
                while not client.is_closed:
                    await free.acquire()
                    if (message := await subscriber.get_one(timeout=_FETCH_SECONDS)) is None:
                        free.release()
                        await log.connection.api(f"CONSUMER.INFO.{self.stream.name}.{self.name}")
                    elif (seq := message.raw_message.metadata.sequence.stream) in working:
                        free.release()  # we were stalled past the ack wait, but it is in hand
                    else:
                        working[seq] = asyncio.create_task(react(seq, message.raw_message))
            finally:
                for task in (tasks := list(working.values())):
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
                with suppress(Exception):
                    await asyncio.wait_for(client.close(), 1)
        except (NatsError, OSError) as error:
            raise LogUnavailable(str(error)) from None
        raise LogUnavailable("the connection to NATS was lost")

    async def _declare(self, log: Log) -> None:
        config = {
            "durable_name": self.name,
            "filter_subjects": list(self.subjects),
            "ack_policy": "explicit",
            "ack_wait": int(self.ack_wait * _SECOND),
            "max_ack_pending": 100_000,  # events that wait for a retry count against this
        }
        call = f"CONSUMER.CREATE.{self.stream.name}.{self.name}"
        await log.connection.api(call, stream_name=self.stream.name, config=config)

    async def _attempt(self, message: Msg, actor_of: ActorOf) -> float | None:
        """None when the event is done with, or else the seconds until it should come again."""
        meta = message.metadata
        try:
            event = self.stream.decode(message.subject, message.data)
        except Invalid:
            return None  # the stream's projectors list it
        except Exception as error:
            logger.error("reactor cannot read an event", reactor=self.name, reason=str(error))
            return _LONGEST_RETRY_SECONDS
        actor = actor_of(message.subject, (message.headers or {}).get(HEADER, ""), message.data)
        try:
            await self.handle(
                Recorded(meta.sequence.stream, meta.timestamp, message.subject, event, actor)
            )
        except RetryLater as later:
            return later.seconds
        except Unavailable:
            return 1
        except Exception:
            logger.exception("reactor failed", reactor=self.name, subject=message.subject)
            return min(0.25 * 2.0 ** min(meta.num_delivered, 10), _LONGEST_RETRY_SECONDS)
        return None

    async def _keep_alive(self, message: Msg) -> None:
        with suppress(NatsError):
            while True:
                await asyncio.sleep(self.ack_wait / 4)
                await message.in_progress()


async def _ignore(error: Exception) -> None:
    """nats-py would print a traceback for each failed connection. `run` raises instead."""
