"""Incidents, silencing a bot's alerts, and testing the targets."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

from pydantic import BaseModel, Field

from ...adapters.notifications import Receipts, Target
from ...core.errors import Failed, Unavailable
from ...core.log.inputs import NO_BOOLEAN, Instant
from ...events.fleet import BotId, bot_subject
from ...events.incidents import INCIDENTS_SUBJECT, Kind
from ...projections.fleet.queries import unrecorded_heartbeat
from ...projections.fleet.registry import BotRegistry
from ...projections.incidents import tables
from ...projections.incidents.registry import IncidentRegistry
from ...projections.incidents.tables import IncidentFilter, Status
from ...projections.incidents.targets import TargetHealth
from ...rules.fleet import bots as fleet
from ...rules.incidents import incidents
from ..access import ADMIN
from ..credentials import Principal
from ..endpoint import Page, Paging, Routes
from ..fields import Number
from ..plane import Plane
from .fleet.bots import MISSING, STORED, existing_bot

routes = Routes("Incidents")

TEST_SECONDS = 10


class Incident(BaseModel):
    id: int
    kind: Kind
    bot_id: str = Field(description="For a dead letter, the signal's source. Empty for platform")
    summary: str
    status: Status
    opened_at: Instant
    acknowledged_at: Instant | None
    acknowledged_by: str | None
    resolved_at: Instant | None
    resolution: str | None
    muted: bool = Field(description="Whether its bot is muted now")


def _shown(plane: Plane, row: Any) -> Incident:
    bot, _ = plane[BotRegistry].known(bot_subject(row["bot_id"]))
    return Incident(**row, muted=bot.is_muted(datetime.now(UTC)))


class IncidentsQuery(IncidentFilter, Paging):
    pass


@routes("GET", "/api/v1/incidents", access=ADMIN, quiet=True)
async def list_incidents(plane: Plane, query: IncidentsQuery) -> Page[Incident]:
    """List incidents, newest first."""
    await plane[BotRegistry].catch_up()
    rows, total = await tables.list_incidents(plane.views, query, query.limit, query.offset)
    return query.of([_shown(plane, row) for row in rows], total)


@routes(
    "POST",
    "/api/v1/incidents/{incident_id}/ack",
    access=ADMIN,
    also=STORED | {404: "No such incident"},
)
async def acknowledge_incident(plane: Plane, principal: Principal, incident_id: Number) -> Incident:
    """Stop the reminders about an incident. It stays open until the trouble is over."""
    await plane.execute(
        plane[IncidentRegistry],
        INCIDENTS_SUBJECT,
        lambda state: incidents.acknowledge(state, incident_id, principal.name),
    )
    return _shown(plane, await tables.find_incident(plane.views, incident_id))


class Muting(BaseModel):
    seconds: Annotated[float, Field(gt=0, le=10**9), NO_BOOLEAN] | None = Field(
        None, description="Default: until it is unmuted"
    )


class Mute(BaseModel):
    bot_id: str
    muted: bool
    until: Instant | None


@routes("GET", "/api/v1/bots/{bot_id}/mute", access=ADMIN, also=MISSING)
async def get_mute(plane: Plane, bot_id: BotId) -> Mute:
    """Say whether a bot's alerts are silenced."""
    bot = await existing_bot(plane, bot_id)
    muted = bot.is_muted(datetime.now(UTC))
    return Mute(bot_id=bot_id, muted=muted, until=bot.muted_until if muted else None)


@routes("POST", "/api/v1/bots/{bot_id}/mute", access=ADMIN, also=MISSING)
async def mute_bot(plane: Plane, principal: Principal, bot_id: BotId, body: Muting) -> Mute:
    """Send no alerts about a bot. Its incidents are still recorded."""
    heard_at = await unrecorded_heartbeat(plane.views, plane[BotRegistry], bot_id)
    until = datetime.now(UTC) + timedelta(seconds=body.seconds) if body.seconds else None
    await plane.record(
        plane[BotRegistry],
        bot_subject(bot_id),
        lambda bot: fleet.mute(bot, bot_id, heard_at, until, principal.name),
    )
    return Mute(bot_id=bot_id, muted=True, until=until)


@routes("POST", "/api/v1/bots/{bot_id}/unmute", access=ADMIN, also=MISSING)
async def unmute_bot(plane: Plane, principal: Principal, bot_id: BotId) -> Mute:
    """Send alerts about a bot again, also for incidents that opened while it was muted."""
    await existing_bot(plane, bot_id)
    await plane.record(
        plane[BotRegistry],
        bot_subject(bot_id),
        lambda bot: fleet.unmute(bot, bot_id, principal.name),
    )
    return Mute(bot_id=bot_id, muted=False, until=None)


@dataclass(frozen=True)
class AlertsContext:
    targets: Sequence[Target]
    health: TargetHealth
    link: str


class TargetResult(BaseModel):
    target: str = Field(description="Its place and scheme, such as 1:slack")
    delivered: bool = Field(description="Whether every one of its recipients took the message")
    reason: str | None


class TargetResults(BaseModel):
    results: list[TargetResult]


@routes("POST", "/api/v1/alerts/test", access=ADMIN)
async def test_alerts(plane: Plane) -> TargetResults:
    """Send a message to every target at once, and say what came of each. None is tried again."""
    alerts = plane[AlertsContext]
    return TargetResults(results=await asyncio.gather(*(_test(alerts, t) for t in alerts.targets)))


async def _test(alerts: AlertsContext, target: Target) -> TargetResult:
    body = f"This is a test. Alerts reach you through the target {target.name}.\n\n{alerts.link}"
    receipts, reason = Receipts(), None
    try:
        await target.send("botplane: test", body.strip(), "success", receipts, TEST_SECONDS)
    except Failed as failure:
        reason = failure.message
    if receipts.reached or reason is None:
        with suppress(Unavailable):
            await alerts.health.note(target.digest, taking=True)
    return TargetResult(target=target.name, delivered=reason is None, reason=reason)
