"""What nats.conf lets botplane ask of the NATS nodes: to list connections, and to cut one."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime

import structlog
from prometheus_client import CollectorRegistry, Gauge

from ...core.errors import LogUnavailable
from ...core.log.connection import TIMEOUT, Connection, Json, NoAnswer
from ...core.log.log import Log
from ...core.waiting import first_of
from .callout import ACCOUNT

logger = structlog.get_logger()

_EVERY_NODE = "PING"
_PAGE = 1000
_RECHECK_SECONDS = 30


@dataclass(frozen=True, slots=True)
class Client:
    node: str
    id: int
    user: str
    age: float
    """In seconds, by its node's clock."""
    is_unused: bool


class Census:
    """Asks all nodes at once, and takes each answer when it comes, so none waits for another."""

    def __init__(self, connection: Connection, account: str) -> None:
        self.answered = asyncio.Event()
        self._connection = connection
        self._account = account
        self._inbox = connection.client.new_inbox()
        self._answers: dict[str, Json] = {}
        """The latest of each node."""

    def listening(self) -> AbstractAsyncContextManager[str]:
        return self._connection.inbox(self._receive, lambda: None, self._inbox)

    async def ask(self) -> None:
        await self._connection.publish(
            _connz(_EVERY_NODE), _query(self._account), reply=self._inbox
        )

    async def take(self) -> list[Client]:
        """The clients of the nodes that have answered since the last call. Older ones first."""
        self.answered.clear()
        answers, self._answers, clients = self._answers, {}, []
        for node, first_page in answers.items():
            with suppress(LogUnavailable):
                clients += await self._all_of(node, first_page)
        return clients

    async def _all_of(self, node: str, page: Json) -> list[Client]:
        clients = _clients(page)
        while page["connections"] and len(clients) < page["total"]:
            query = _query(self._account, offset=len(clients))
            page = (await self._connection.request(_connz(node), query))["data"]
            clients += _clients(page)
        return clients

    def _receive(self, _: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
        if body and (page := json.loads(body).get("data")):
            self._answers[page["server_id"]] = page
            self.answered.set()


async def cut(connection: Connection, node: str, client_id: int) -> None:
    """The client is told no reason, so it connects again, and its key is judged then."""
    body = json.dumps({"cid": client_id}).encode()
    unread = connection.client.new_inbox()  # NATS ignores a request that has no reply subject
    await connection.publish(f"botplane.nats.{node}.kick", body, reply=unread)


def _connz(node: str) -> str:
    return f"botplane.nats.{node}.connz"


def _query(account: str, offset: int = 0, limit: int = _PAGE) -> bytes:
    return json.dumps({"acc": account, "auth": True, "offset": offset, "limit": limit}).encode()


def _clients(page: Json) -> list[Client]:
    now = datetime.fromisoformat(page["now"])
    return [
        Client(
            node=page["server_id"],
            id=each["cid"],
            user=each.get("authorized_user", ""),
            age=(now - datetime.fromisoformat(each["start"])).total_seconds(),
            is_unused=not (each["subscriptions"] or each["in_msgs"]),
        )
        for each in page["connections"] or ()
    ]


class Setup:
    """Whether NATS is set up for bots' own keys. An outside one need not be."""

    def __init__(self, log: Log, registry: CollectorRegistry) -> None:
        self._log = log
        self._found = asyncio.Event()
        self._said_off = False
        gauge = Gauge("botplane_nats_keys_enabled", "1 if NATS takes bots' keys", registry=registry)
        gauge.set_function(self._found.is_set)

    async def look(self) -> None:
        """Until it is found. The nodes may get their new configuration after we have started."""
        pause = 1  # one that was only slow to answer is not written off for long
        while not await self._is_there(connection := self._log.connection):
            if not (self._said_off or connection.client.is_closed):
                self._said_off = True
                logger.info(
                    "bots cannot log in to NATS with their own keys",
                    reason="this NATS lacks the auth callout and accounts of botplane's nats.conf",
                )
            await first_of(connection.lost(), seconds=pause)
            pause = min(2 * pause, _RECHECK_SECONDS)
            if connection.client.is_closed:
                raise LogUnavailable("the connection to NATS was lost")
        self._found.set()

    async def found(self) -> None:
        await self._found.wait()

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        """One apart from the log's, because NATS hangs up on a reader that a flood outruns."""
        await self.found()
        ours = self._log.connection
        connection = await Connection.open([ours.url], ours.security)
        try:
            yield connection
        finally:
            await connection.close()

    async def _is_there(self, connection: Connection) -> bool:
        try:
            return bool(
                await connection.ask(_connz(_EVERY_NODE), _query(ACCOUNT, limit=1), TIMEOUT)
            )
        except NoAnswer:  # as when our user may not publish there
            return False
