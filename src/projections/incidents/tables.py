"""Every incident there has been."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import BaseModel
from sqlalchemy import BigInteger, Column, Index, Text

from ...core.log.events import Event, Recorded
from ...core.log.inputs import AS_LOWER
from ...core.projecting.filters import equal
from ...core.projecting.projection import Bytewise, Projection, Time
from ...core.projecting.views import Views
from ...core.projecting.writer import Row, Writer
from ...events import incidents as events
from ...events.fleet import BotId
from ...events.incidents import IncidentEvent, Kind

INCIDENTS = Projection("incidents", events.INCIDENTS, version=1)

incidents = INCIDENTS.table(
    "incidents",
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("kind", Text, nullable=False),
    Column("bot_id", Bytewise, nullable=False),
    Column("summary", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("opened_at", Time, nullable=False),
    Column("acknowledged_at", Time),
    Column("acknowledged_by", Text),
    Column("resolved_at", Time),
    Column("resolution", Text),
    Index("incidents_by_status", "status", "id"),
    Index("incidents_by_bot", "bot_id", "id"),
)


@INCIDENTS.fold
async def record(tables: Writer, batch: Sequence[Recorded[Event]]) -> None:
    steps = [(r.event.incident_id, r) for r in batch if isinstance(r.event, IncidentEvent)]
    rows = await tables.load(incidents, {incident_id for incident_id, _ in steps})
    for incident_id, recorded in steps:
        if incident_id in rows or isinstance(recorded.event, events.IncidentOpened):
            rows[incident_id] = rows.get(incident_id, {"id": incident_id}) | _changes(recorded)
    await tables.save(incidents, rows.values())


def _changes(recorded: Recorded[Event]) -> Row:
    time = recorded.time
    match event := recorded.event:
        case events.IncidentAcknowledged():
            return {"status": "acknowledged", "acknowledged_at": time, "acknowledged_by": event.by}
        case events.IncidentResolved():
            return {"status": "resolved", "resolved_at": time, "resolution": event.resolution}
    return vars(event) | {"status": "open", "opened_at": time}


Status = Literal["open", "acknowledged", "resolved"]


class IncidentFilter(BaseModel):
    status: Annotated[Literal[Status, "unresolved"], AS_LOWER] | None = None
    kind: Annotated[Kind, AS_LOWER] | None = None
    bot_id: BotId | None = None


async def list_incidents(
    views: Views, wanted: IncidentFilter, limit: int, offset: int
) -> tuple[Sequence[Row], int]:
    query = incidents.select().where(*equal(incidents.c, wanted, but=["status"]))
    if wanted.status:
        statuses = ["open", "acknowledged"] if wanted.status == "unresolved" else [wanted.status]
        query = query.where(incidents.c.status.in_(statuses))
    return await views.page(query.order_by(incidents.c.id.desc()), limit, offset)


async def find_incident(views: Views, incident_id: int) -> Row | None:
    return await views.find(incidents.select().where(incidents.c.id == incident_id), INCIDENTS)
