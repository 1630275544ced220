"""How each connection stands, one by one and all together."""

from collections import Counter
from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from ....core.log.inputs import Instant
from ....events.instances import Status
from ....events.ssh import LinkStatus, State, TunnelStatus
from ....projections.instances.state import Instance
from ....projections.ssh.repository import SshRepository
from ...access import ASSIGNED, SIGNED_IN
from ...credentials import Principal
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...fields import Number
from ...plane import Plane
from ..instances.context import InstancesContext
from ..instances.instances import INSTANCE, MISSING, find

routes = Routes("SSH", INSTANCES)

_HOUR = 3600
_BUCKETS = {
    "< 1h": _HOUR,
    "1\N{EN DASH}6h": 6 * _HOUR,
    "6\N{EN DASH}24h": 24 * _HOUR,
    "1\N{EN DASH}7d": 168 * _HOUR,
    "> 7d": float("inf"),
}


class SshHealth(BaseModel):
    connected_at: Instant
    last_health_check: Instant | None
    uptime_seconds: int
    successful_checks: int
    failed_checks: int
    healthy: bool

    @classmethod
    def of(cls, link: LinkStatus) -> "SshHealth | None":
        if link.connected_at is None:
            return None
        healthy = link.state == "connected"
        uptime = (datetime.now(UTC) - link.connected_at).total_seconds() if healthy else 0
        return cls(**dict(link), healthy=healthy, uptime_seconds=max(0, int(uptime)))


class StateChange(BaseModel):
    before: State = Field(serialization_alias="from")
    after: State = Field(serialization_alias="to")
    at: Instant = Field(serialization_alias="timestamp")


class SshStatus(BaseModel):
    connection_state: State
    health: SshHealth | None
    tunnels: list[TunnelStatus]
    recent_events: list[StateChange] = Field(description="The last ten, oldest first")


@routes("GET", INSTANCE + "/ssh-status", access=ASSIGNED, also=MISSING, quiet=True)
async def get_ssh_status(plane: Plane, instance_id: Number) -> SshStatus:
    """Show an instance's connection, as of its last check."""
    link = await link_of(plane, await find(plane, instance_id))
    return SshStatus(
        connection_state=link.state,
        health=SshHealth.of(link),
        tunnels=link.tunnels,
        recent_events=[StateChange(**dict(step)) for step in link.transitions],
    )


class TunnelSummary(BaseModel):
    service: str
    type: Literal["reverse"] = "reverse"
    local_port: int
    remote_port: int
    status: Literal["active", "closed"]
    started_at: Instant
    last_check: Instant | None
    last_error: str


class Tunnels(BaseModel):
    tunnels: list[TunnelSummary]


@routes("GET", INSTANCE + "/tunnels", access=ASSIGNED, also=MISSING, quiet=True)
async def list_tunnels(plane: Plane, instance_id: Number) -> Tunnels:
    """List an instance's tunnels. One whose far end does not answer is `closed`."""
    tunnels = (await link_of(plane, await find(plane, instance_id))).tunnels
    return Tunnels(
        tunnels=[
            TunnelSummary(
                **dict(t), status="active" if t.healthy else "closed", started_at=t.created_at
            )
            for t in tunnels
        ]
    )


class _Named(BaseModel):
    instance_name: str
    display_name: str


class InstanceLink(_Named):
    instance_id: int
    instance_status: Status
    connection_state: State
    health: SshHealth | None
    tunnel_count: int
    healthy_tunnels: int


class SshOverview(BaseModel):
    instances: list[InstanceLink]
    total_count: int
    connected: int
    reconnecting: int
    failed: int
    disconnected: int = Field(description="Those that are making their first connection, too")


@routes("GET", "/api/v1/ssh-status", access=SIGNED_IN, quiet=True)
async def get_ssh_overview(plane: Plane, principal: Principal) -> SshOverview:
    """Show the connection of every instance that you may work with."""
    items = [
        InstanceLink(
            **_names(instance),
            instance_id=instance.id,
            instance_status=instance.status,
            connection_state=link.state,
            health=SshHealth.of(link),
            tunnel_count=len(link.tunnels),
            healthy_tunnels=sum(tunnel.healthy for tunnel in link.tunnels),
        )
        for instance, link in await _visible(plane, principal)
    ]
    states = Counter(item.connection_state for item in items)
    return SshOverview(
        instances=items,
        total_count=len(items),
        connected=states["connected"],
        reconnecting=states["reconnecting"],
        failed=states["failed"],
        disconnected=states["disconnected"] + states["connecting"],
    )


class UptimeBucket(BaseModel):
    label: str
    count: int


class HealthRate(_Named):
    success_rate: float
    total_checks: int


class ReconnectionCount(_Named):
    count: int


class SshMetrics(BaseModel):
    uptime_buckets: list[UptimeBucket]
    health_rates: list[HealthRate]
    reconnection_counts: list[ReconnectionCount]


@routes("GET", "/api/v1/ssh-metrics", access=SIGNED_IN, quiet=True)
async def get_ssh_metrics(plane: Plane, principal: Principal) -> SshMetrics:
    """Sum up uptime, checks and reconnections, over the instances that you may work with."""
    uptimes, rates, counts = Counter[str](), [], []
    for instance, link in await _visible(plane, principal):
        if (health := SshHealth.of(link)) and health.healthy:
            bucket = next(label for label, end in _BUCKETS.items() if health.uptime_seconds < end)
            uptimes[bucket] += 1
        if total := link.successful_checks + link.failed_checks:
            rate = link.successful_checks / total
            rates.append(HealthRate(**_names(instance), success_rate=rate, total_checks=total))
        if link.reconnections:
            counts.append(ReconnectionCount(**_names(instance), count=link.reconnections))
    buckets = [UptimeBucket(label=label, count=uptimes[label]) for label in _BUCKETS]
    return SshMetrics(uptime_buckets=buckets, health_rates=rates, reconnection_counts=counts)


async def link_of(plane: Plane, instance: Instance) -> LinkStatus:
    await plane[SshRepository].links.catch_up()
    return plane[SshRepository].links.status(instance.id, datetime.now(UTC))


async def _visible(plane: Plane, principal: Principal) -> list[tuple[Instance, LinkStatus]]:
    instances = (await plane[InstancesContext].registry.current()).by_id.values()
    await plane[SshRepository].links.catch_up()
    return [
        (instance, plane[SshRepository].links.status(instance.id, datetime.now(UTC)))
        for instance in instances
        if principal.may_manage(instance.id) and not instance.leaving
    ]


def _names(instance: Instance) -> dict[str, str]:
    return {"instance_name": instance.name, "display_name": instance.spec.display_name}
