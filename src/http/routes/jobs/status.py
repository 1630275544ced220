"""The job status contract: a snapshot, and a stream of them. Each has a second, older path."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from pydantic import BaseModel, Field
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

from ....events.jobs import Int64
from ....projections.jobs.snapshot import Snapshot
from ...access import STATUS
from ...dialects import JOB_STATUS
from ...endpoint import Routes
from ...errors import HttpError
from ...plane import Plane
from ...quotas import StreamPermit
from ...streams import EventStream, require_capacity
from .context import JobsContext

routes = Routes("Job status", JOB_STATUS, prefixes=("/api/v1/status", "/api/status"))

MAX_STREAMS = 5000
TOO_MANY = {429: "Too many from this address"}
SSE = "text/event-stream"


class StatusQuery(BaseModel):
    chat_id: Int64 | None = Field(None, description="Only this chat's jobs and orders")


async def _within_rate(plane: Plane, request: HTTPConnection) -> None:
    if await plane[JobsContext].rate.spend(plane.auth.address(request)):
        raise HttpError(429, "Rate limit exceeded", headers={"Retry-After": "1"})


@routes(
    "GET", "/api/status/snapshot", access=STATUS, throttle=_within_rate, also=TOO_MANY, quiet=True
)
@routes(
    "GET",
    "/api/v1/status/snapshot",
    access=STATUS,
    throttle=_within_rate,
    also=TOO_MANY,
    quiet=True,
)
async def get_status(plane: Plane, query: StatusQuery) -> Snapshot | Response:
    """Show the active orders, and what each worker is doing and will do next."""
    snapshot = await plane[JobsContext].publisher.snapshot(query.chat_id)
    return Response(snapshot, headers=JOB_STATUS.headers, media_type="application/json")


@routes("GET", "/api/status/stream", access=STATUS, media_type=SSE, also=TOO_MANY)
@routes("GET", "/api/v1/status/stream", access=STATUS, media_type=SSE, also=TOO_MANY)
async def stream_status(plane: Plane, request: Request, query: StatusQuery) -> Response:
    """Send a snapshot at once, and another whenever something in its scope changes."""

    async def frames() -> AsyncGenerator[bytes]:
        async with aclosing(plane[JobsContext].publisher.watch(query.chat_id)) as snapshots:
            async for generated_at, text in snapshots:
                yield f"event: snapshot\nid: {int(generated_at * 1000)}\ndata: {text}\n\n".encode()

    await plane.views.ping()
    jobs = plane[JobsContext]
    address, allowed = plane.auth.address(request), jobs.streams_per_address
    limits = {"status": MAX_STREAMS, f"status for {address}": allowed or MAX_STREAMS}
    permit = None
    if allowed and jobs.counters and request.method == "GET":
        require_capacity(plane, limits)
        await (permit := StreamPermit(jobs.counters, address)).take(among=allowed)
    return EventStream(plane, frames(), limits, JOB_STATUS.headers, permit.keep if permit else None)
