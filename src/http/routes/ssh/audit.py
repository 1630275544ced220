"""The audit log, and an instance's part of it as events."""

from pydantic import BaseModel, Field

from ....core.log.inputs import Instant
from ....projections.ssh import audit
from ....projections.ssh.audit import AuditEntry, AuditFilter
from ....projections.ssh.repository import SshRepository
from ...access import ADMIN, ASSIGNED
from ...credentials import Principal
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...fields import Number
from ...plane import Plane
from ..instances.instances import INSTANCE, MISSING, find

routes = Routes("SSH", INSTANCES)

_AS_EVENT = {"reconnection": "reconnecting", "connection_failed": "reconnecting"}


class EventsQuery(BaseModel):
    limit: int = Field(50, ge=1, description="More than 100 counts as 100")


class ConnectionEvent(BaseModel):
    instance_name: str
    type: str
    details: str
    timestamp: Instant


class ConnectionEvents(BaseModel):
    events: list[ConnectionEvent]


@routes("GET", INSTANCE + "/ssh-events", access=ASSIGNED, also=MISSING)
async def list_ssh_events(
    plane: Plane, instance_id: Number, query: EventsQuery
) -> ConnectionEvents:
    """List what has happened to an instance's connection, newest first."""
    wanted = AuditFilter(instance_id=(await find(plane, instance_id)).id)
    found, _ = await audit.search(plane.views, wanted, min(query.limit, 100), 0, ["tunnel_status"])
    return ConnectionEvents(
        events=[
            ConnectionEvent(
                **dict(e), type=_AS_EVENT.get(e.event_type, e.event_type), timestamp=e.created_at
            )
            for e in found
        ]
    )


class AuditQuery(AuditFilter):
    limit: int = Field(50, ge=1, description="More than 1,000 counts as 1,000")
    offset: int = Field(0, ge=0)


class AuditPage(BaseModel):
    entries: list[AuditEntry]
    total: int
    limit: int
    offset: int


@routes("GET", "/api/v1/ssh-audit-logs", access=ADMIN)
async def search_ssh_audit(plane: Plane, query: AuditQuery) -> AuditPage:
    """List the audit entries, newest first."""
    limit = min(query.limit, 1000)
    entries, total = await audit.search(plane.views, query, limit, query.offset)
    return AuditPage(entries=entries, total=total, limit=limit, offset=query.offset)


class PurgeQuery(BaseModel):
    days: int | None = Field(None, ge=0, le=36_500, description="How many days to keep")


class Purged(BaseModel):
    deleted: int
    retention_days: int


@routes("POST", "/api/v1/ssh-audit-logs/purge", access=ADMIN)
async def purge_ssh_audit(plane: Plane, principal: Principal, query: PurgeQuery) -> Purged:
    """Delete the older entries, from the log too."""
    days = plane[SshRepository].retention_days if query.days is None else query.days
    return Purged(
        deleted=await plane[SshRepository].purge(days, principal.name), retention_days=days
    )
