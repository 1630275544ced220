"""Lets a bot in to NATS with its own key, to the subjects that the key's scopes open."""

from functools import partial
from urllib.parse import unquote

from prometheus_client import CollectorRegistry, Counter

from ...core.errors import Refused, Unavailable
from ...core.log.connection import Connection
from ...core.log.events import token
from ...core.log.sealing import digest
from ...events.fleet import KEY_PREFIX
from ...projections.fleet.registry import BotRegistry
from ...rules.transport import Login, Permissions
from . import callout, nodes
from .callout import Attempt
from .lanes import Lanes
from .nodes import Setup
from .sweeping import Sweeper

LOGGED_IN = "botplane.nats.login"
"""On which a process tells the others the id of a bot that it has let in."""

_WRONG_KEY = "wrong key"


class Logins:
    def __init__(self, setup: Setup, bots: BotRegistry, registry: CollectorRegistry) -> None:
        self._setup = setup
        self._bots = bots
        self._outcomes = Counter(
            "botplane_nats_logins", "Logins with a bot's key", ["outcome"], registry=registry
        )

    async def run(self) -> None:
        def receive(_: bytes, reply: bytes, headers: bytes, body: bytes) -> None:
            attempt = Attempt.read(body)
            lanes.add(self._lane_of(attempt), (attempt, reply.decode()), len(body))

        async with self._setup.connection() as connection:
            dropped = self._outcomes.labels("dropped").inc
            with Lanes(partial(self._answer, connection), dropped) as lanes:
                async with connection.inbox(receive, lambda: None, callout.SUBJECT, "botplane"):
                    await Sweeper(connection, self._bots).run()

    def _lane_of(self, attempt: Attempt) -> str | None:
        """All wrong passwords share one, so that no number of them delays a right one."""
        hashed = digest(attempt.password)
        named = (self._bots.of(bot_id) for bot_id in _ids_named_by(attempt.user))
        return hashed if any(key.digest == hashed for bot in named for key in bot.keys) else None

    async def _answer(self, connection: Connection, waiting: tuple[Attempt, str]) -> None:
        attempt, reply = waiting
        try:
            login, permissions = await self._judge(attempt)
        except Refused as refusal:
            self._outcomes.labels("refused").inc()
            await connection.publish(reply, attempt.refusal(str(refusal)))
        except Unavailable:  # a refusal would make the client give up for good
            self._outcomes.labels("deferred").inc()
            await nodes.cut(connection, attempt.server_id, attempt.client_id)
        else:
            self._outcomes.labels("admitted").inc()
            await connection.publish(reply, attempt.admission(login, permissions))
            await connection.publish(LOGGED_IN, login.bot_id.encode())

    async def _judge(self, attempt: Attempt) -> tuple[Login, Permissions]:
        """A reason reaches NATS's log, so it repeats nothing that the client sent."""
        if not attempt.password.startswith(KEY_PREFIX):
            raise Refused(_WRONG_KEY)
        grant = await self._bots.grant_of(attempt.password)
        if grant is None or grant.bot_id not in _ids_named_by(attempt.user):
            raise Refused(_WRONG_KEY)
        if not (permissions := Permissions.of(grant.bot_id, grant.scopes)):
            raise Refused("the key has none of the scopes heartbeat, commands and signals")
        # A heartbeat's subject may spell its bot's id encoded or not, so these two would share one.
        if (encoded := token(grant.bot_id)) != grant.bot_id and self._bots.of(encoded).keys:
            raise Refused("the bot's id, once encoded, is the id of another bot that has a key")
        return Login(grant.bot_id, grant.key_id), permissions


def _ids_named_by(user: str) -> set[str]:
    """Encoded is the way in for a bot that has the name of one of NATS's own users."""
    return {user, unquote(user)}
