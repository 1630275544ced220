"""Submitting signals, and reading what became of them."""

from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import BaseModel
from starlette.requests import HTTPConnection, Request

from ....core.errors import Invalid
from ....core.log.inputs import Instant
from ....events.signals.pipeline import new_event_id
from ....events.signals.values import Shown, Signal
from ....projections.signals import answers, queries
from ...access import ADMIN, OWN_SIGNALS, SUBMIT_SIGNALS
from ...credentials import Principal
from ...dialects import PLAIN, SIGNALS
from ...endpoint import Page, Routes
from ...errors import InvalidRequest
from ...plane import Plane
from ...storing import STORAGE_REFUSALS, machine_of
from ...streams import PRINCIPAL
from ...submitting import MAX_KEY_BYTES, BotSignal, Submissions, idempotency_key
from .common import Id, ShortPaging, found, readable

routes = Routes("Signals", SIGNALS)

NO_EVENT = {404: "No such event"}
NO_DECISION = {404: "No such decision"}


class Enqueued(BaseModel):
    event_id: str
    status: Literal["ENQUEUED"] = "ENQUEUED"
    received_at: Instant


async def _within_rate(plane: Plane, request: HTTPConnection) -> None:
    if key_id := request.scope[PRINCIPAL].key_id:
        await plane[Submissions].count_key(key_id)
    else:
        await plane[Submissions].count(plane.auth.address(request))


SUBMITTING: dict[str, Any] = {
    "status": 201,
    "throttle": _within_rate,
    "also": STORAGE_REFUSALS
    | {409: "The idempotency key was used for another signal", 429: "Too many signals"},
    "headers": {"X-Idempotency-Key": f"Up to {MAX_KEY_BYTES} bytes"},
    "quiet": True,
}


def key_in_header(request: Request) -> bytes:
    given = request.headers.get("x-idempotency-key", "").strip().encode("latin-1")
    try:
        return idempotency_key(given, "X-Idempotency-Key")
    except Invalid as invalid:
        raise InvalidRequest("header", invalid) from None


@routes("POST", "/api/v1/signals", access=SUBMIT_SIGNALS, **SUBMITTING)
async def submit_signal(
    plane: Plane, principal: Principal, request: Request, body: Signal
) -> Enqueued:
    """Submit a signal. Sending an `X-Idempotency-Key` again gives the first answer again."""
    key = key_in_header(request)
    if principal.bot_id:
        event = await plane[Submissions].from_bot(principal.bot_id, body, key)
    else:
        sender = f"signals from {machine_of(plane, request)}"
        event = await plane[Submissions].store(new_event_id(key), body, sender)
    return Enqueued(event_id=event.event_id, received_at=event.at)


@routes("POST", "/api/v1/bot/signals", access=OWN_SIGNALS, **SUBMITTING)
async def submit_own_signal(
    plane: Plane, principal: Principal, request: Request, body: BotSignal
) -> Enqueued:
    """Submit a signal as the bot whose key this is, from any address."""
    return await submit_signal(plane, principal, request, body)


class EventsQuery(queries.SignalFilter, ShortPaging):
    pass


@readable(routes, "GET", "/events")
async def list_events(
    plane: Plane, principal: Principal, query: EventsQuery
) -> Page[answers.SignalSummary]:
    """List the signals, newest first."""
    views, own = plane.views, principal.bot_id
    return query.of(*await queries.list_signals(views, query, query.limit, query.offset, own))


@readable(routes, "GET", "/events/{event_id}", also=NO_EVENT)
async def get_event(plane: Plane, principal: Principal, event_id: Id) -> answers.SignalDetail:
    """Show a signal, with its timeline and decisions."""
    return found(await queries.find_signal(plane.views, event_id, principal.bot_id), "Event")


@readable(routes, "GET", "/events/{event_id}/status", also=NO_EVENT, quiet=True)
async def get_event_status(
    plane: Plane, principal: Principal, event_id: Id
) -> answers.SignalProgress:
    """Say how far a signal has got."""
    now = datetime.now(UTC)
    return found(await queries.find_progress(plane.views, event_id, now, principal.bot_id), "Event")


class DecisionsQuery(queries.DecisionFilter, ShortPaging):
    pass


@readable(routes, "GET", "/decisions")
async def list_decisions(
    plane: Plane, principal: Principal, query: DecisionsQuery
) -> Page[answers.DecisionSummary]:
    """List the models' decisions, newest first."""
    views, own = plane.views, principal.bot_id
    return query.of(*await queries.list_decisions(views, query, query.limit, query.offset, own))


@readable(routes, "GET", "/decisions/{decision_id}", also=NO_DECISION)
async def get_decision(
    plane: Plane, principal: Principal, decision_id: Id
) -> answers.DecisionDetail:
    """Show a decision, with the model's version, latency and tokens."""
    decision = await queries.find_decision(plane.views, decision_id, principal.bot_id)
    return found(decision, "Decision")


@routes(
    "GET", "/api/v1/decisions/{decision_id}/prompt", access=ADMIN, dialect=PLAIN, also=NO_DECISION
)
async def get_prompt(plane: Plane, decision_id: Id) -> Shown:
    """Show exactly what the model was given."""
    return found(await queries.find_prompt(plane.views, decision_id), "Decision")
