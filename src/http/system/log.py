"""The log: browse it, follow it live, and rebuild what is made from it."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Annotated, Literal

from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ...core.errors import Invalid, NotFound
from ...core.log.events import Stream
from ...core.log.inputs import AS_LOWER, WITHOUT_CONTROLS
from ...core.projecting import journal
from ...core.projecting.comparison import Verdict
from ...core.projecting.journal import Entry, Rejected, Wanted
from ...core.projecting.projection import Projection
from ...core.projecting.tail import Tail
from ...core.projecting.views import Status
from ...events.fleet import BotId, Label
from ..access import ADMIN
from ..endpoint import Page, Paging, Routes
from ..plane import Plane
from ..streams import EventStream

routes = Routes("The log")

MAX_LIVE_STREAMS = 100
REPLAY_FAILURES = {404: "No such projection", 409: "It is already being replayed"}


class Domains(BaseModel):
    domain: Annotated[Label, AS_LOWER] | None = Field(None, description="Comma-separated")

    def among(self, streams: Sequence[Stream]) -> list[Stream]:
        if not self.domain:
            return list(streams)
        known = {stream.domain: stream for stream in streams}
        wanted = dict.fromkeys(name.strip() for name in self.domain.split(","))
        if wanted.keys() - known.keys():
            raise Invalid.field("domain", f"must be among {', '.join(known)}")
        return [known[name] for name in wanted]


class LiveQuery(Domains):
    bot_id: BotId | None = None
    actor: Annotated[Label, WITHOUT_CONTROLS] | None = Field(None, description="Who caused it")


class LogQuery(LiveQuery, Paging):
    type: Annotated[Label, AS_LOWER] | None = None


@routes("GET", "/api/v1/log", access=ADMIN)
async def browse_log(plane: Plane, query: LogQuery) -> Page[Entry]:
    """List events, newest first and redacted. Heartbeats are listed only as a domain alone."""
    streams, wanted = query.among(plane.log.streams), Wanted(query.bot_id, query.type, query.actor)
    return query.of(*await journal.browse(plane.views, streams, wanted, query.limit, query.offset))


class RejectedQuery(Domains, Paging):
    pass


@routes("GET", "/api/v1/log/rejected", access=ADMIN)
async def list_rejected(plane: Plane, query: RejectedQuery) -> Page[Rejected]:
    """List the messages that were rejected, newest first, each with the reason."""
    streams = query.among(plane.log.streams)
    return query.of(*await journal.rejected(plane.views, streams, query.limit, query.offset))


@routes(
    "GET",
    "/api/v1/live",
    access=ADMIN,
    media_type="text/event-stream",
    also={429: "Too many streams are open"},
    headers={"Last-Event-ID": "The id of the last event that was received"},
)
async def follow_log(plane: Plane, request: Request, query: LiveQuery) -> Response:
    """Stream events as they happen. Send the last id as `Last-Event-ID` to resume."""
    streams = query.among(plane.log.streams)
    tail = await Tail.open(plane.log, streams, request.headers.get("last-event-id"))

    async def frames() -> AsyncGenerator[bytes]:
        yield f"retry: 1000\nid: {tail.cursor}\n\n".encode()
        async with aclosing(tail.entries(Wanted(query.bot_id, actor=query.actor))) as batches:
            async for batch in batches:
                lines = (f"id: {at}\ndata: {entry.model_dump_json()}\n\n" for at, entry in batch)
                yield "".join(lines).encode()

    return EventStream(plane, frames(), {"live": MAX_LIVE_STREAMS})


@routes("GET", "/api/v1/projections", access=ADMIN, quiet=True)
async def list_projections(plane: Plane, query: Paging) -> Page[Status]:
    """Show how far each projection has got."""
    projections = list(plane.views.projections.values())
    shown = projections[query.offset :][: query.limit]
    return query.of(await plane.views.statuses(shown), len(projections))


class RebuildQuery(BaseModel):
    wait: bool = Field(False, description="Answer 200 when it is done, not 202 when it begins")


class Rebuild(BaseModel):
    name: str
    status: Literal["rebuilding", "rebuilt"]


@routes(
    "POST",
    "/api/v1/projections/{name}/rebuild",
    access=ADMIN,
    status=202,
    also=REPLAY_FAILURES | {200: "Rebuilt"},
)
async def rebuild_projection(plane: Plane, name: str, query: RebuildQuery) -> Rebuild | Response:
    """Build a projection again from the log, beside the live tables, and swap it in."""
    await plane.replays.rebuild(_projection(plane, name), wait=query.wait)
    if query.wait:
        return JSONResponse(Rebuild(name=name, status="rebuilt").model_dump())
    return Rebuild(name=name, status="rebuilding")


@routes("POST", "/api/v1/projections/{name}/verify", access=ADMIN, also=REPLAY_FAILURES)
async def verify_projection(plane: Plane, name: str) -> Verdict:
    """Compare the live tables with a rebuild at the same position. Changes nothing."""
    return await plane.replays.verify(_projection(plane, name))


def _projection(plane: Plane, name: str) -> Projection:
    if name not in plane.views.projections:
        raise NotFound(f"No such projection. There are: {', '.join(plane.views.projections)}")
    return plane.views.projections[name]
