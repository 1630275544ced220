"""Pings: heartbeats from whatever can fetch a URL, in the form that Healthchecks made common."""

import asyncio
import codecs
from contextlib import suppress
from typing import Annotated, Any

from pydantic import AfterValidator, Field
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response

from ....core.log.inputs import AS_LOWER
from ....core.scrubbing import mask
from ....events.fleet import MAX_MESSAGE_BYTES, PING, BotId, Heartbeat, heartbeat_subject
from ...access import PING_TOKEN
from ...endpoint import Routes
from ...plane import Plane
from .admission import FULL, Admission

routes = Routes("Pings")

PATH = "/ping/{token}/{bot_id}"
_READ_BYTES = 8 * MAX_MESSAGE_BYTES  # so that a secret is masked before the cut goes through it
_BODY_SECONDS = 10
_HOW: dict[str, Any] = {
    "access": PING_TOKEN,
    "media_type": "text/plain",
    "also": FULL,
    "quiet": True,
}


def _outcome(text: str) -> str:
    if not PING.fullmatch(text):
        raise ValueError("must be start, fail, or an exit status from 0 to 255")
    return text


Outcome = Annotated[
    str, AS_LOWER, AfterValidator(_outcome), Field(description="start, fail, or an exit status")
]


@routes("GET", PATH, **_HOW)
async def ping(plane: Plane, request: Request, token: str, bot_id: BotId) -> Response:
    """Say that a bot is alive, or that its run went well."""
    return await ping_outcome(plane, request, token, bot_id, "0")


@routes("POST", PATH, **_HOW)
async def post_ping(plane: Plane, request: Request, token: str, bot_id: BotId) -> Response:
    """The same, with the body as its message."""
    return await ping_outcome(plane, request, token, bot_id, "0")


@routes("GET", PATH + "/{outcome}", **_HOW)
async def ping_outcome(
    plane: Plane, request: Request, token: str, bot_id: BotId, outcome: Outcome
) -> Response:
    """Say that a run has started, has failed, or has ended with an exit status."""
    heartbeat = Heartbeat(
        bot_id=bot_id,
        status=None if outcome in ("start", "0") else "FAILED",
        message=mask(await _start_of_body(request), [token]),
        ping=outcome,
    )
    await plane[Admission].require_room(bot_id)
    await plane.log.publish(heartbeat_subject(bot_id), heartbeat.encode())
    return PlainTextResponse("OK", headers={"Cache-Control": "no-store"})


@routes("POST", PATH + "/{outcome}", **_HOW)
async def post_ping_outcome(
    plane: Plane, request: Request, token: str, bot_id: BotId, outcome: Outcome
) -> Response:
    """The same, with the body as its message."""
    return await ping_outcome(plane, request, token, bot_id, outcome)


async def _start_of_body(request: Request) -> str:
    """A body that is too long, too slow or not text does not cost the ping."""
    body = b""
    with suppress(TimeoutError, ClientDisconnect):
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                if len(body := (body + chunk)[:_READ_BYTES]) == _READ_BYTES:
                    break
    is_utf_16 = body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return body.decode("utf-16" if is_utf_16 else "utf-8-sig", errors="replace").strip()
