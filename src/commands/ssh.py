"""What may be asked of an instance's SSH, and the writes that API and workers share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Literal

from pydantic import BaseModel

from ..adapters.ssh import keys
from ..events import ssh
from ..events.base import Event
from ..events.sealing import Sealer
from ..events.ssh import AUDIT_PREFIX, Actor, AuditType, Key, Target, setup_subject
from ..projections.instances.registry import Instance
from ..projections.ssh import audit
from ..projections.ssh.links import Links
from ..projections.ssh.setups import Setup, Setups
from ..projections.views import Views
from .runner import Commands

Action = Literal["test", "reconnect", "rotate"]


class Request(BaseModel):
    """From an API process to the worker that holds the connection."""

    action: Action
    instance_id: int
    actor: Actor


class Reply(BaseModel):
    error: str | None = None
    connected: bool = True
    """False if the action needed a connection, and there was none."""
    latency_ms: int = 0
    tunnels: list[ssh.TunnelStatus] = []


def request_subject(worker: str) -> str:
    return f"botplane.requests.{worker}"


def networks(allowed_ips: str) -> list[IPv4Network | IPv6Network]:
    """Raises ValueError. An IPv4 address that is written as IPv6 counts as IPv4, as callers do."""
    found = []
    for entry in filter(None, map(str.strip, allowed_ips.split(","))):
        network = ip_network(entry, strict=False)
        if isinstance(network, IPv6Network) and (mapped := network.network_address.ipv4_mapped):
            network = IPv4Network((mapped, network.prefixlen - 96))
        found.append(network)
    return list(dict.fromkeys(found))


def set_target(
    setup: Setup, instance: Instance, target: Target | None, forget: bool
) -> list[Event]:
    events: list[Event] = []
    if target != setup.target:
        events.append(ssh.TargetSet(**instance.about, target=target))
    if forget and target and setup.pinned(target):
        events.append(ssh.HostKeyPinned(**instance.about, identity=target.identity, host_key=None))
    return events


@dataclass(frozen=True)
class SshDesk:
    commands: Commands
    views: Views
    sealer: Sealer
    setups: Setups
    links: Links
    pod_port: int
    retention_days: int

    async def change(self, instance: Instance, decide: Callable[[Setup], Sequence[Event]]) -> Setup:
        await self.commands.execute(self.setups, setup_subject(instance.id), decide)
        return await self.setups.of(instance.id)

    async def key_of(self, instance: Instance) -> Key:
        """The current key. Whoever needs it first makes it."""

        def first(setup: Setup) -> list[Event]:
            return [] if setup.key else [ssh.KeyAdded(**instance.about, key=new)]

        if (key := (await self.setups.of(instance.id)).key) is None:
            new = keys.generate(instance.id, self.sealer)
            key = (await self.change(instance, first)).keys[0]
        return key

    async def audit(
        self, instance: Instance, kind: AuditType, details: str, actor: Actor, duration_ms: int = 0
    ) -> None:
        entry = ssh.Audited(
            **instance.about,
            **dict(actor),
            event_type=kind,
            details=details,
            duration_ms=duration_ms,
        )
        await self.views.log.publish(f"{AUDIT_PREFIX}{instance.id}", entry.encode())

    async def purge(self, days: int, username: str) -> int:
        """The event goes first, so that the tables come out the same wherever this is cut short."""
        through, count = await audit.older_than(
            self.views, datetime.now(UTC) - timedelta(days=days)
        )
        if count:
            purged = ssh.AuditPurged(through=through, username=username)
            await self.views.show(
                ssh.SSH, await self.views.log.publish(ssh.PURGES, purged.encode())
            )
        await self.setups.catch_up()
        if through := self.setups.purged_through:
            await self.views.log.purge(ssh.SSH, AUDIT_PREFIX + "*", through)
        return count
