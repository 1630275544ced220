"""Rules for an instance's SSH, and what may be asked of the worker that holds its connection."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Literal

from pydantic import BaseModel

from ..core.log.events import Event
from ..events import ssh
from ..events.ssh import Actor, Target
from ..projections.instances.state import Instance
from ..projections.ssh.state import Setup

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
