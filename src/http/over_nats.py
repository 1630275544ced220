"""What a bot may request over NATS, answered by the code that answers it over HTTP.

Other bots can read a reply. So it is a receipt, and repeats no value from the request.
"""

from collections.abc import Awaitable
from dataclasses import dataclass
from functools import partial

from pydantic import BaseModel, Field

from ..core.errors import TooLarge
from ..core.log import inputs
from ..projections.fleet.registry import BotRegistry, Grant
from ..rules.commands.commands import Answer, CommandId
from ..rules.transport import Login
from .access import lacks
from .credentials import Principal, Scope
from .dialects import PLAIN
from .endpoint import Accepted
from .errors import HttpError
from .offloading import in_thread_if_large
from .routes.commands.acks import Acks
from .routes.signals.signals import Enqueued
from .submitting import Submissions


class Ack(Answer):
    """That a command was accepted, or how it ended. It is not delivered again."""

    command_id: CommandId


class Refusal(BaseModel):
    """Why a request was not carried out."""

    error: str
    code: int = Field(description="The status that HTTP would have")
    retry_after: int | None = Field(None, description="Seconds, if trying again can help")


@dataclass(frozen=True)
class NatsAnswers:
    bots: BotRegistry
    acks: Acks
    submissions: Submissions

    async def ack(self, login: Login, body: bytes) -> bytes:
        return await _reply(self._ack(login, body))

    async def signal(self, login: Login, body: bytes) -> bytes:
        return await _reply(self._signal(login, body))

    async def _ack(self, login: Login, body: bytes) -> Accepted:
        if "commands" not in (await self._admit(login, body)).scopes:
            raise lacks(Scope.COMMANDS)
        ack = await in_thread_if_large(body, partial(inputs.parse, Ack, body))
        answer = Answer(status=ack.status, reason=ack.reason, claim=ack.claim)
        await self.acks.record(Principal(login.bot_id, bot_id=login.bot_id), ack.command_id, answer)
        return Accepted()

    async def _signal(self, login: Login, body: bytes) -> Enqueued:
        event = await self.submissions.from_message(await self._admit(login, body), body)
        return Enqueued(event_id=event.event_id, received_at=event.at)

    async def _admit(self, login: Login, body: bytes) -> Grant:
        """A connection outlasts its key by a moment, and a request may have waited its turn."""
        if len(body) > inputs.MAX_BYTES:
            raise TooLarge(inputs.MAX_BYTES)
        for grant in await self.bots.grants([login.bot_id]):
            if grant.key_id == login.key_id:
                return grant
        raise HttpError(401, "This connection's key no longer works")


async def _reply(receipt: Awaitable[BaseModel]) -> bytes:
    try:
        reply = await receipt
    except Exception as error:
        if (known := PLAIN.as_http(error)) is None:
            raise
        wait = (known.headers or {}).get("Retry-After")
        reply = Refusal(
            error=known.message, code=known.status, retry_after=int(wait) if wait else None
        )
    return reply.model_dump_json(exclude_none=True).encode()
