"""One connection to NATS, from opening to loss.

It never reconnects and never buffers for later, so a write that was refused cannot land after
the refusal. `Log` opens a new one when this one is lost.
"""

import asyncio
import itertools
import json
import random
import re
from base64 import b64decode
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from ssl import SSLContext
from typing import Any
from urllib.parse import unquote, urlsplit

from nats.aio.client import Client
from nats.errors import Error as NatsError
from pydantic_core import from_json

from ..errors import LogUnavailable
from .actors import ActorOf, acting_as, actor_header, header_in, no_actor
from .events import Message
from .frames import FrameParser, Tap

Json = dict[str, Any]

TIMEOUT = 3.0
OLDEST_NATS = (2, 12)
"""An older one knows no atomic batches, and stores each part of one as it comes."""
NO_SUCH_MESSAGE = 10037
NO_SUCH_STREAM = 10059

_HEADER_ALLOWANCE = 512
_FULL = (10002, 10023, 10047)  # the account's limit, the server's, and too little to start with
_NOBODY_THERE = "JetStream is off, or the stream has no leader"


class NatsRefused(LogUnavailable):
    """JetStream answered with an error."""

    def __init__(self, error: dict[str, Any]) -> None:
        self.code: int = error.get("err_code", 0)
        reason = error.get("description", "refused")
        self.for_lack_of_space = self.code in _FULL
        if self.for_lack_of_space:
            reason = f"its disk is full, or JetStream's storage limit is reached ({reason})"
        super().__init__(reason)


class NoAnswer(LogUnavailable):
    """As when a cluster is choosing a leader."""

    def __init__(self, seconds: float) -> None:
        super().__init__(f"NATS did not answer within {seconds:g} s")


def read_reply(raw: bytes) -> Json:
    if not raw:
        raise LogUnavailable(_NOBODY_THERE)
    if not raw.startswith(b"{"):
        raise LogUnavailable(raw.decode(errors="replace").removeprefix("-ERR").strip(" '"))
    reply: Json = from_json(raw)
    if "error" in reply:
        raise NatsRefused(reply["error"])
    return reply


async def unless(code: int, call: Awaitable[Json]) -> Json | None:
    """The reply, or None if JetStream refuses with that code."""
    try:
        return await call
    except NatsRefused as refusal:
        if refusal.code == code:
            return None
        raise


@dataclass(frozen=True)
class Security:
    """How we and NATS prove ourselves, beyond what its URL holds."""

    credentials_file: str | None = None
    tls: SSLContext | None = None


def connect_options(url: str, security: Security | None = None) -> dict[str, Any]:
    """Arguments for nats-py, which would not percent-decode the credentials in a URL."""
    parts = urlsplit(url)
    options: dict[str, Any] = {"servers": [f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"]}
    if security and security.credentials_file:
        options["user_credentials"] = security.credentials_file
    if security and security.tls:
        options["tls"] = security.tls
    if parts.password is not None:
        options |= {"user": unquote(parts.username or ""), "password": unquote(parts.password)}
    elif parts.username:
        options["token"] = unquote(parts.username)
    return options | {
        "allow_reconnect": False,
        "max_reconnect_attempts": 1,
        "reconnect_time_wait": 0,
        "connect_timeout": 2,
        "ping_interval": 2,  # so a frozen server is left within 6 s
        "max_outstanding_pings": 2,
    }


def forget_unsent_on_loss(client: Client) -> None:
    """nats-py writes what it has not sent to the dead socket, on which uvloop raises mid-close."""
    on_error = client._process_op_err

    async def forget_first(e: Exception) -> None:
        client._pending, client._pending_data_size = [], 0
        await on_error(e)

    client._process_op_err = forget_first  # type: ignore[method-assign]


class Connection:
    def __init__(self, url: str, security: Security | None = None) -> None:
        self.url = url
        self.security = security
        self.client = Client()
        forget_unsent_on_loss(self.client)
        self._taps: dict[int, Tap] = {}
        self.client._ps = FrameParser(self.client, self._taps)
        self._inbox = self.id = self.client.new_inbox()
        self._request_ids = itertools.count()
        self._requests: dict[int, asyncio.Future[bytes]] = {}
        self._lost = asyncio.Event()
        self._when_lost: set[Callable[[], None]] = set()
        self._last_error: BaseException | None = None

    @classmethod
    async def open(
        cls, urls: Sequence[str], security: Security | None = None, *, any_version: bool = False
    ) -> "Connection":
        """Connect to any of `urls` that answers, so that processes spread over a cluster.

        A server that is too old is passed over, unless `any_version` will do, as for a bot.
        """
        reason, too_old = "no server is configured", None
        for url in random.sample(urls, len(urls)):
            connection = cls(url, security)
            try:
                await connection._open()
            except (NatsError, OSError, TimeoutError) as error:
                reason = str(connection._last_error or error).removeprefix("nats: ") or "timed out"
            else:
                if any_version or not (too_old := connection._too_old()):
                    return connection
            await connection.close()
        raise LogUnavailable(too_old or reason)

    def _too_old(self) -> str | None:
        version = str(self.client._server_info.get("version", "unknown"))
        if tuple(map(int, re.findall(r"\d+", version)[:2])) >= OLDEST_NATS:
            return None
        address, needed = urlsplit(self.url).netloc.rpartition("@")[2], "{}.{}".format(*OLDEST_NATS)
        return (
            f"the server at {address} is NATS {version}, and botplane needs {needed} or newer: "
            "upgrade nats-server"
        )

    async def _open(self) -> None:
        await self.client.connect(
            name="botplane",
            error_cb=self._note_error,
            closed_cb=self._note_loss,
            **connect_options(self.url, self.security),
        )
        replies = await self.client.subscribe(f"{self._inbox}.*")
        self._taps[replies._id] = self._answer

    async def close(self) -> None:
        with suppress(Exception):
            async with asyncio.timeout(1):
                await self.client.close()
        await self._note_loss()

    async def lost(self) -> None:
        """Wait until the connection is gone."""
        while not self.client.is_closed:  # nats-py skips its callback if closing itself fails
            with suppress(TimeoutError):
                await asyncio.wait_for(self._lost.wait(), 1)

    @property
    def max_body(self) -> int:
        """NATS's limit counts headers too, and it hangs up on whoever exceeds it."""
        return self.client.max_payload - _HEADER_ALLOWANCE

    async def publish(
        self, subject: str, body: bytes, headers: dict[str, str] | None = None, reply: str = ""
    ) -> None:
        try:
            await self.client.publish(subject, body, reply, headers)
        except (NatsError, OSError, RuntimeError):  # the last is uvloop's, for a closed socket
            raise LogUnavailable("the connection to NATS was lost") from None

    async def request(
        self,
        subject: str,
        body: bytes = b"",
        headers: dict[str, str] | None = None,
        seconds: float = TIMEOUT,
    ) -> Json:
        """Ask JetStream. If this raises, a write may have been stored all the same."""
        raw = await self._exchange(subject, body, seconds, headers)
        if not raw and self._lost.is_set():
            raise LogUnavailable("the connection to NATS was lost")
        return read_reply(raw)

    async def ask(
        self, subject: str, body: bytes, seconds: float, headers: dict[str, str] | None = None
    ) -> bytes:
        """Ask another process, which then acts for the same actor.

        The answer is empty if nobody listens, or if the connection is lost.
        """
        return await self._exchange(
            subject, body, seconds, (headers or {}) | actor_header() or None
        )

    async def _exchange(
        self, subject: str, body: bytes, seconds: float, headers: dict[str, str] | None
    ) -> bytes:
        request_id = next(self._request_ids)
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._requests[request_id] = answer
        try:
            async with asyncio.timeout(seconds):
                await self.publish(subject, body, headers, f"{self._inbox}.{request_id}")
                return await answer
        except TimeoutError:
            raise NoAnswer(seconds) from None
        finally:
            del self._requests[request_id]

    @asynccontextmanager
    async def answering(
        self, subject: str, answer: Callable[[bytes], Awaitable[bytes]]
    ) -> AsyncIterator[asyncio.Event]:
        """Answers what other processes `ask`, side by side. Yields the event of our loss."""
        under_way: set[asyncio.Task[None]] = set()

        async def respond(reply: str, headers: bytes, body: bytes) -> None:
            result = b""
            try:
                with acting_as(unquote(header_in(headers)) or None):
                    result = await answer(body)
            finally:
                with suppress(LogUnavailable):
                    await self.publish(reply, result)

        def tap(_: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
            under_way.add(task := asyncio.create_task(respond(reply.decode(), headers, body)))
            task.add_done_callback(under_way.discard)

        async with self.inbox(tap, lambda: None, subject):
            try:
                yield self._lost
            finally:
                for task in under_way:
                    task.cancel()

    @asynccontextmanager
    async def alone(self, subject: str, otherwise: Exception) -> AsyncIterator[None]:
        """Raises `otherwise` if any process is within such a block for this subject."""

        async def here(_: bytes) -> bytes:
            return b"here"

        if await self.ask(subject, b"", 10):
            raise otherwise
        async with self.answering(subject, here):
            yield

    async def api(self, call: str, seconds: float = TIMEOUT, /, **arguments: Any) -> Json:
        body = json.dumps(arguments).encode() if arguments else b""
        return await self.request(f"$JS.API.{call}", body, seconds=seconds)

    async def message(
        self, stream: str, *, actor_of: ActorOf = no_actor, **which: Any
    ) -> Message | None:
        if not (
            reply := await unless(NO_SUCH_MESSAGE, self.api(f"STREAM.MSG.GET.{stream}", **which))
        ):
            return None
        found = reply["message"]
        time_ns = round(datetime.fromisoformat(found["time"]).timestamp() * 1e6) * 1000
        subject, body = found["subject"], b64decode(found.get("data", ""))
        actor = actor_of(subject, header_in(b64decode(found.get("hdrs", ""))), body)
        return Message(found["seq"], time_ns, subject, body, actor)

    @asynccontextmanager
    async def inbox(
        self, tap: Tap, when_lost: Callable[[], None], subject: str = "", queue: str = ""
    ) -> AsyncIterator[str]:
        """A subject of our own whose messages go straight to `tap`.

        Of the processes that name the same `queue`, one gets each message.
        """
        subject = subject or self.client.new_inbox()
        try:
            subscription = await self.client.subscribe(subject, queue)
        except (NatsError, OSError):
            raise LogUnavailable("the connection to NATS was lost") from None
        self._taps[subscription._id] = tap
        self._when_lost.add(when_lost)
        try:
            yield subject
        finally:
            self._when_lost.discard(when_lost)
            del self._taps[subscription._id]
            with suppress(NatsError, OSError):
                await subscription.unsubscribe()

    async def listen(self, subject: str, tap: Tap, *, at_most: int) -> int:
        """Hand `tap` the next few messages, and give the number by which to `stop_listening`.

        It takes effect by the next `flush`. A subscription of nats-py's would take kilobytes.
        """
        self.client._sid = number = self.client._sid + 1
        self._taps[number] = tap
        await self._send(f"SUB {subject} {number}\r\nUNSUB {number} {at_most}\r\n")
        return number

    async def stop_listening(self, number: int) -> None:
        del self._taps[number]
        await self._send(f"UNSUB {number}\r\n")

    async def flush(self) -> None:
        """Wait until NATS has taken what we have sent, and we have what it had sent by then."""
        try:
            await self.client._flush_pending(force_flush=True)  # or the ping would overtake it
            await self.client.flush(int(TIMEOUT))
        except (NatsError, OSError, RuntimeError):
            raise NoAnswer(TIMEOUT) from None

    async def _send(self, command: str) -> None:
        try:
            await self.client._send_command(command.encode())
        except (NatsError, OSError, RuntimeError):
            raise LogUnavailable("the connection to NATS was lost") from None

    def _answer(self, subject: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        answer = self._requests.get(int(subject.rpartition(b".")[2]))
        if answer is not None and not answer.done():
            answer.set_result(body)

    async def _note_error(self, error: Exception) -> None:
        self._last_error = error

    async def _note_loss(self) -> None:
        self._lost.set()
        for answer in self._requests.values():
            if not answer.done():
                answer.set_result(b"")
        for notify in tuple(self._when_lost):
            notify()
