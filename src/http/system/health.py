"""Liveness, readiness and metrics."""

import asyncio
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel
from starlette.responses import JSONResponse, Response

from ...core.errors import Failed, Unavailable
from ...core.log.inputs import Instant
from ...core.projecting.views import PositionUnknown
from ...core.waiting import within
from ...projections.integrity.inspector import Inspector
from ..access import LENS_READ, PUBLIC
from ..dialects import PLAIN, SIGNALS
from ..endpoint import Routes
from ..plane import Plane
from ..routes.instances.context import InstancesContext

routes = Routes("Health", SIGNALS)

PROBE_SECONDS = 2

Cluster = Literal["connected", "disconnected", "disabled"]


@dataclass(frozen=True)
class BackgroundWork:
    failing: Callable[[], Collection[str]]
    """The names of the pieces that keep failing."""


class Health(BaseModel):
    status: Literal["healthy", "unhealthy"]
    kubernetes: Cluster
    database: Literal["connected", "disconnected"]


@routes("GET", "/health", access=PUBLIC, dialect=PLAIN, quiet=True)
async def get_health(plane: Plane) -> Health:
    """Say whether the log, the database and any cluster answer. It is a 200 either way."""
    found, cluster = await asyncio.gather(_dependencies(plane), _cluster(plane))
    return Health(
        status="healthy"
        if set(found.values()) == {"ok"} and cluster != "disconnected"
        else "unhealthy",
        kubernetes=cluster,
        database="connected" if found["postgres"] == "ok" else "disconnected",
    )


class Alive(BaseModel):
    status: Literal["ok"] = "ok"


@routes("GET", "/api/v1/health", access=PUBLIC, quiet=True)
async def get_liveness() -> Alive:
    """Say that the process is alive."""
    return Alive()


class Readiness(BaseModel):
    status: Literal["ready", "not_ready"]
    dependencies: dict[str, str]
    timestamp: Instant


@routes("GET", "/api/v1/ready", access=PUBLIC, also={503: "Not ready"}, quiet=True)
async def get_readiness(plane: Plane) -> Readiness | Response:
    """Say whether all works: the servers, the log, the check of keys, and background work."""
    found, usable = await asyncio.gather(_dependencies(plane), _probe(_log_is_usable(plane)))
    if found["nats"] == "ok":
        found["nats"] = usable
    if failing := plane[BackgroundWork].failing():
        found["work"] = f"error: these keep failing: {', '.join(sorted(failing))}"
    if found["postgres"] == "ok" and not plane.views.warm.is_set():
        found["postgres"] = "error: catching up with the log"
    ready = set(found.values()) == {"ok"}
    readiness = Readiness(
        status="ready" if ready else "not_ready", dependencies=found, timestamp=datetime.now(UTC)
    )
    return readiness if ready else JSONResponse(readiness.model_dump(mode="json"), 503)


@routes("GET", "/api/v1/metrics", access=LENS_READ, media_type="text/plain", quiet=True)
async def get_metrics(plane: Plane) -> Response:
    """Report metrics in the Prometheus text format."""
    found = await _dependencies(plane)
    for dependency, state in found.items():
        plane.metrics.up.labels(dependency).set(state == "ok")
    with suppress(Unavailable):
        if found["nats"] == "ok":
            await _measure_lag(plane, ask_database=found["postgres"] == "ok")
    return Response(generate_latest(plane.metrics.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)


async def _log_is_usable(plane: Plane) -> None:
    try:
        async with asyncio.timeout(PROBE_SECONDS - 0.1):
            await plane[Inspector].require_all_whole()
            await plane.auth.bots.catch_up()
            await plane.auth.users.catch_up()
    except TimeoutError:
        raise Unavailable("keys cannot be checked yet, as the log is still being read") from None


async def _measure_lag(plane: Plane, *, ask_database: bool) -> None:
    """One that is not known is left out."""
    for name, projection in plane.views.projections.items():
        with suppress(PositionUnknown):
            lag = await plane.views.lag(projection, ask_database=ask_database)
            plane.metrics.lag.labels(name).set(lag)


async def _cluster(plane: Plane) -> Cluster:
    if plane[InstancesContext].vnc_host is None:
        return "disabled"
    return (
        "connected"
        if await _probe(plane[InstancesContext].orchestrator.ping()) == "ok"
        else "disconnected"
    )


async def _dependencies(plane: Plane) -> dict[str, str]:
    nats, postgres = await asyncio.gather(
        _probe(plane.log.head(plane.log.streams[0])), _probe(plane.views.ping())
    )
    return {"nats": nats, "postgres": postgres}


async def _probe(check: Awaitable[object]) -> str:
    try:
        await within(PROBE_SECONDS, check)
    except TimeoutError:
        return "error: it did not answer in time"
    except (Unavailable, Failed) as error:
        return f"error: {getattr(error, 'reason', error)}"
    return "ok"
