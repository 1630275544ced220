"""Cuts the connections that should not be there, on every node.

It compares what NATS has now with the keys that work now, so it makes no difference who let a bot
in, or whether botplane ran when the key was revoked.
"""

import time
from collections import Counter

import structlog

from ...core.errors import LogUnavailable, Unavailable
from ...core.log.connection import Connection
from ...core.log.damage import Damaged
from ...core.waiting import first_of
from ...projections.fleet.registry import BotRegistry
from ...rules.transport import Login
from . import nodes
from .callout import ACCOUNT
from .nodes import Census, Client

logger = structlog.get_logger()

SWEEP_SECONDS = 5
MAX_CONNECTIONS = 32
"""Of one key, on one node."""

_SOON_SECONDS = 0.5
_LEAST_SECONDS = 0.1
_NOT_LOGGED_IN = "$G"


class Sweeper:
    """Make it once logins are being answered."""

    def __init__(self, connection: Connection, bots: BotRegistry) -> None:
        self._connection = connection
        self._bots = bots
        self._answering_since = time.monotonic()

    async def run(self) -> None:
        """After a start or a revocation it asks twice, for the logins that were under way."""
        inside, outside = (Census(self._connection, each) for each in (ACCOUNT, _NOT_LOGGED_IN))
        revoked, asked_at, pause, next_pause = self._bots.key_removed, 0.0, 0.0, _SOON_SECONDS
        async with inside.listening(), outside.listening():
            while not self._connection.client.is_closed:
                if revoked.is_set():
                    revoked.clear()
                    pause, next_pause = _LEAST_SECONDS, _SOON_SECONDS
                if time.monotonic() >= asked_at + pause:
                    asked_at, pause, next_pause = time.monotonic(), next_pause, SWEEP_SECONDS
                    await inside.ask()
                    await outside.ask()
                await self._cut(
                    await self._unwanted(await inside.take()), "revoked, in doubt or one too many"
                )
                await self._cut(self._unanswered(await outside.take()), "login not heard")
                news = (each.wait() for each in (revoked, inside.answered, outside.answered))
                left = asked_at + pause - time.monotonic()
                await first_of(*news, self._connection.lost(), seconds=left)
        raise LogUnavailable("the connection to NATS was lost")

    async def _unwanted(self, clients: list[Client]) -> list[Client]:
        if not clients:
            return []
        try:
            grants = await self._bots.grants({Login.of(each.user).bot_id for each in clients})
        except Damaged:
            return clients
        except Unavailable:  # an outage revokes nothing, and the next sweep comes soon
            return []
        working = {Login(grant.bot_id, grant.key_id).user for grant in grants}
        unwanted, newer = [], Counter[tuple[str, str]]()
        for client in reversed(clients):  # the oldest are likeliest to be dead already
            newer[client.node, client.user] += 1
            if client.user not in working or newer[client.node, client.user] > MAX_CONNECTIONS:
                unwanted.append(client)
        return unwanted

    def _unanswered(self, clients: list[Client]) -> list[Client]:
        """NATS asks about a login once. If nobody heard, the client has to try again."""
        answering_for = time.monotonic() - self._answering_since
        patience = min(max(_SOON_SECONDS, answering_for), SWEEP_SECONDS)
        return [each for each in clients if each.user and each.is_unused and each.age > patience]

    async def _cut(self, clients: list[Client], reason: str) -> None:
        if clients:
            logger.info("connections to NATS cut", count=len(clients), reason=reason)
        for client in clients:
            await nodes.cut(self._connection, client.node, client.id)
