"""The WebSocket on which subscribers get each decision."""

import asyncio
from contextlib import aclosing
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict
from starlette.responses import Response
from starlette.websockets import WebSocket

from ....core.errors import Invalid
from ....core.log import inputs
from ....core.log.inputs import AS_LOWER, QueryInstant
from ....events.signals.models import MODEL_NAMES
from ....events.signals.values import EventType, Symbol
from ....projections.signals.feed import DecisionFeed, FellBehind, Subscriber
from ...credentials import Principal
from ...dialects import SIGNALS
from ...endpoint import WEBSOCKET, Routes
from ...plane import Plane
from ...sockets import TRY_AGAIN, CloseSocket, Socket
from .common import readable
from .context import SignalsContext

routes = Routes("Signals", SIGNALS)

MAX_SOCKETS = 5000
MAX_SOCKETS_OF_BOT = 20
PING_SECONDS = 30


def _known(model: str) -> str:
    if model not in MODEL_NAMES:
        raise ValueError(f"Unknown model: {model[:100]}")
    return model


class Filters(BaseModel):
    model: Annotated[str, AS_LOWER, AfterValidator(_known)] | None = None
    symbol: Symbol | None = None
    event_type: EventType | None = None

    def given(self) -> dict[str, str]:
        return self.model_dump(include=set(Filters.model_fields), exclude_none=True)


class StreamQuery(Filters):
    since: QueryInstant | None = None


@readable(routes, WEBSOCKET, "/ws/stream")
async def stream_decisions(
    plane: Plane, principal: Principal, request: WebSocket, query: StreamQuery
) -> Response:
    """Push decisions. With `since`, first those published after that time."""
    feed, subscriber = plane[SignalsContext].feed, Subscriber(query.given(), principal.bot_id)
    of_bot = {f"decisions of {principal.bot_id}": MAX_SOCKETS_OF_BOT} if principal.bot_id else {}
    socket = Socket(plane, request, {"decisions": MAX_SOCKETS} | of_bot)
    await feed.join(subscriber, query.since)
    return socket.running(
        lambda: _push(socket, feed, subscriber, query.since),
        lambda: _listen(socket, subscriber),
        lambda: _ping(socket),
        afterwards=lambda: feed.leave(subscriber),
    )


async def _push(
    socket: Socket, feed: DecisionFeed, subscriber: Subscriber, since: datetime | None
) -> None:
    try:
        async with aclosing(feed.messages(subscriber, since)) as messages:
            async for message in messages:
                await socket.send(message)
    except FellBehind:
        raise CloseSocket(TRY_AGAIN, "Too far behind: reconnect with since") from None


async def _ping(socket: Socket) -> None:
    while True:
        await asyncio.sleep(PING_SECONDS)
        await socket.send_json({"type": "ping"})


class ClientMessage(BaseModel):
    model_config = ConfigDict(frozen=True)

    action: Annotated[str, AS_LOWER] | None = None
    type: Annotated[str, AS_LOWER] | None = None
    filters: Any = None


async def _listen(socket: Socket, subscriber: Subscriber) -> None:
    async for raw in socket.messages():
        if reply := _obey(raw, subscriber):
            await socket.send_json(reply)


def _obey(raw: bytes, subscriber: Subscriber) -> dict[str, str] | None:
    """A message that is refused leaves the subscription as it was."""
    try:
        message = inputs.parse(ClientMessage, raw)
    except Invalid as invalid:
        return _error("INVALID_MESSAGE", str(invalid))
    match message.action or message.type:
        case "subscribe":
            return _subscribe(subscriber, message.filters)
        case "unsubscribe":
            subscriber.filters = None
        case "ping":
            return {"type": "pong"}
        case "pong":
            pass
        case _:
            return _error("INVALID_MESSAGE", "action must be subscribe, unsubscribe or ping")
    return None


def _subscribe(subscriber: Subscriber, filters: Any) -> dict[str, str] | None:
    if not isinstance(filters, dict | None):
        return _error("INVALID_FILTER", "filters must be an object")
    try:
        given = {name: value for name, value in (filters or {}).items() if value != ""}
        subscriber.filters = inputs.validate(Filters, given).given()
    except Invalid as invalid:
        problem = invalid.problems[0]
        return _error(
            "INVALID_FILTER", problem.message if problem.field == "model" else str(problem)
        )
    return None


def _error(code: str, message: str) -> dict[str, str]:
    return {"type": "error", "code": code, "message": message}
