"""Submitting signals, and reading what became of them."""

import math
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel
from starlette.requests import HTTPConnection, Request

from ....core.errors import Invalid, NotStored, WriteConflict
from ....core.log.inputs import Instant
from ....events.signals.pipeline import ENRICH, SignalReceived, new_event_id, signal_subject
from ....events.signals.values import Shown, Signal
from ....projections.signals import answers, queries
from ....projections.storage.backlogs import SignalSizes
from ....rules.signals import pipeline as rules
from ...access import ADMIN, LENS_READ, LENS_SUBMIT
from ...dialects import PLAIN, SIGNALS
from ...endpoint import Page, Routes
from ...errors import HttpError, InvalidRequest
from ...plane import Plane
from ...storing import STORAGE_REFUSALS, Admission, machine_of
from .common import Id, ShortPaging, found
from .context import SignalsContext

routes = Routes("Signals", SIGNALS)

MAX_KEY_BYTES = 512
NO_EVENT = {404: "No such event"}
NO_DECISION = {404: "No such decision"}


class Enqueued(BaseModel):
    event_id: str
    status: Literal["ENQUEUED"] = "ENQUEUED"
    received_at: Instant


async def _within_rate(plane: Plane, request: HTTPConnection) -> None:
    if wait := await plane[SignalsContext].rate.spend(plane.auth.address(request)):
        raise HttpError(429, "Rate limit exceeded", headers={"Retry-After": str(math.ceil(wait))})


@routes(
    "POST",
    "/api/v1/signals",
    access=LENS_SUBMIT,
    status=201,
    throttle=_within_rate,
    also=STORAGE_REFUSALS
    | {409: "The idempotency key was used for another signal", 429: "Too many signals"},
    headers={"X-Idempotency-Key": f"Up to {MAX_KEY_BYTES} bytes"},
    quiet=True,
)
async def submit_signal(plane: Plane, request: Request, body: Signal) -> Enqueued:
    """Submit a signal. Sending an `X-Idempotency-Key` again gives the first answer again."""
    key = request.headers.get("x-idempotency-key", "").strip().encode("latin-1")
    if len(key) > MAX_KEY_BYTES:
        too_long = Invalid.field("X-Idempotency-Key", f"must be at most {MAX_KEY_BYTES} bytes")
        raise InvalidRequest("header", too_long)
    event_id = new_event_id(key)
    event = SignalReceived(event_id=event_id, source=body.source, signal=body, at=datetime.now(UTC))
    sender = f"signals from {machine_of(plane, request)}"
    try:
        async with plane[Admission].storing(sender, body.source, plane[SignalSizes].of_one()):
            await plane.log.append(signal_subject(event_id, ENRICH), [event], expect=0)
    except (WriteConflict, NotStored) as refusal:
        first, _ = await plane[SignalsContext].history.load(signal_subject(event_id))
        if isinstance(refusal, NotStored) and not first.received:  # a repeat needs no room
            raise
        event = rules.repeat(first, body)
    return Enqueued(event_id=event_id, received_at=event.at)


class EventsQuery(queries.SignalFilter, ShortPaging):
    pass


@routes("GET", "/api/v1/events", access=LENS_READ)
async def list_events(plane: Plane, query: EventsQuery) -> Page[answers.SignalSummary]:
    """List the signals, newest first."""
    return query.of(*await queries.list_signals(plane.views, query, query.limit, query.offset))


@routes("GET", "/api/v1/events/{event_id}", access=LENS_READ, also=NO_EVENT)
async def get_event(plane: Plane, event_id: Id) -> answers.SignalDetail:
    """Show a signal, with its timeline and decisions."""
    return found(await queries.find_signal(plane.views, event_id), "Event")


@routes("GET", "/api/v1/events/{event_id}/status", access=LENS_READ, also=NO_EVENT, quiet=True)
async def get_event_status(plane: Plane, event_id: Id) -> answers.SignalProgress:
    """Say how far a signal has got."""
    return found(await queries.find_progress(plane.views, event_id, datetime.now(UTC)), "Event")


class DecisionsQuery(queries.DecisionFilter, ShortPaging):
    pass


@routes("GET", "/api/v1/decisions", access=LENS_READ)
async def list_decisions(plane: Plane, query: DecisionsQuery) -> Page[answers.DecisionSummary]:
    """List the models' decisions, newest first."""
    return query.of(*await queries.list_decisions(plane.views, query, query.limit, query.offset))


@routes("GET", "/api/v1/decisions/{decision_id}", access=LENS_READ, also=NO_DECISION)
async def get_decision(plane: Plane, decision_id: Id) -> answers.DecisionDetail:
    """Show a decision, with the model's version, latency and tokens."""
    return found(await queries.find_decision(plane.views, decision_id), "Decision")


@routes(
    "GET", "/api/v1/decisions/{decision_id}/prompt", access=ADMIN, dialect=PLAIN, also=NO_DECISION
)
async def get_prompt(plane: Plane, decision_id: Id) -> Shown:
    """Show exactly what the model was given."""
    return found(await queries.find_prompt(plane.views, decision_id), "Decision")
