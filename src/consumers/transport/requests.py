"""Takes what bots request on their own subjects, and replies. One process gets each request."""

import json
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Counter

from ...core.errors import LogUnavailable
from ...core.log.connection import Connection
from ...rules.transport import Channel, Login, every
from .lanes import Lanes
from .nodes import Setup

Answer = Callable[[Login, bytes], Awaitable[bytes]]
"""From who asks, and the body, to the reply."""

_SENDER = b"\r\nNats-Request-Info: "  # NATS writes it, and removes any that the client wrote


class _Request(NamedTuple):
    channel: Channel
    subject: bytes
    reply: bytes
    headers: bytes
    body: bytes


class Requests:
    def __init__(
        self, setup: Setup, answers: Mapping[Channel, Answer], registry: CollectorRegistry
    ) -> None:
        self._setup = setup
        self._answers = answers
        self._dropped = Counter(
            "botplane_nats_requests_dropped",
            "Acks and signals that got no reply, because their bot had too many waiting",
            registry=registry,
        )

    async def run(self) -> None:
        def receive(channel: Channel, subject: bytes, *parts: bytes) -> None:
            lanes.add(subject, _Request(channel, subject, *parts), sum(map(len, parts)))

        async with self._setup.connection() as connection, AsyncExitStack() as stack:
            lanes = stack.enter_context(Lanes(partial(self._reply, connection), self._dropped.inc))
            for channel in self._answers:
                tap = partial(receive, channel)
                listen = connection.inbox(tap, lambda: None, every(channel), "botplane")
                await stack.enter_async_context(listen)
            await connection.lost()
        raise LogUnavailable("the connection to NATS was lost")

    async def _reply(self, connection: Connection, request: _Request) -> None:
        answer = await self._answers[request.channel](_login_of(request), request.body)
        if request.reply:
            await connection.publish(request.reply.decode(), answer)


def _login_of(request: _Request) -> Login:
    """The bot is the subject's, which permissions vouch for. The header only says which key."""
    try:
        sender = request.headers.rpartition(_SENDER)[2].partition(b"\r\n")[0]
        key_id = Login.of(json.loads(sender)["user"]).key_id
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        key_id = ""
    return Login.of(f"{request.subject.split(b'.')[2].decode()}.{key_id}")
