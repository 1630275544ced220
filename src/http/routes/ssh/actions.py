"""Test, reconnect and rotate: checked here, and carried out by whichever worker holds the link."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel, Field
from starlette.requests import Request

from ....adapters.ssh import keys
from ....core.errors import Unavailable
from ....core.log.inputs import Instant
from ....events.ssh import Actor
from ....projections.instances.state import Instance
from ....projections.ssh.repository import SshRepository
from ....rules import ssh
from ....rules.ssh import Action, Reply
from ...access import ADMIN, ASSIGNED
from ...credentials import Principal
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...fields import Number
from ...plane import Plane
from ..instances.instances import INSTANCE, MISSING, find
from .status import link_of

routes = Routes("SSH", INSTANCES)

CLAIM_SECONDS = 3
ACTION_SECONDS = 90


def _if_any() -> Any:
    return Field(None, exclude_if=lambda value: value is None)


class TestedTunnel(BaseModel):
    service: str
    healthy: bool
    error: str | None = _if_any()


class SshTest(BaseModel):
    success: bool
    latency_ms: int
    tunnel_status: list[TestedTunnel]
    command_test: bool
    error: str | None = _if_any()


@routes("POST", INSTANCE + "/ssh-test", access=ASSIGNED, also=MISSING)
async def test_ssh(
    plane: Plane, request: Request, principal: Principal, instance_id: Number
) -> SshTest:
    """Log in afresh, run a command, and probe the tunnels. A failure is a 200 that says why."""
    reply = await _act(plane, request, principal, instance_id, "test")
    return SshTest(
        success=not reply.error,
        latency_ms=reply.latency_ms,
        tunnel_status=[TestedTunnel(**dict(t), error=t.last_error or None) for t in reply.tunnels],
        command_test=not reply.error,
        error=reply.error,
    )


class Reconnected(BaseModel):
    success: bool
    message: str


@routes("POST", INSTANCE + "/ssh-reconnect", access=ASSIGNED, also=MISSING)
async def reconnect_ssh(
    plane: Plane, request: Request, principal: Principal, instance_id: Number
) -> Reconnected:
    """Close the connection and make a new one, with its tunnels."""
    error = (await _act(plane, request, principal, instance_id, "reconnect")).error
    return Reconnected(
        success=not error, message=error or "SSH connection re-established successfully"
    )


class Rotated(BaseModel):
    success: bool
    fingerprint: str | None = _if_any()
    rotated_at: Instant | None = _if_any()
    message: str


@routes(
    "POST",
    INSTANCE + "/rotate-ssh-key",
    access=ADMIN,
    also=MISSING | {503: "There is no SSH connection, or a server is away"},
)
async def rotate_ssh_key(
    plane: Plane, request: Request, principal: Principal, instance_id: Number
) -> Rotated:
    """Put a new key on the host, prove it, and take the old one off."""
    reply = await _act(plane, request, principal, instance_id, "rotate")
    if not reply.connected:
        raise Unavailable("There is no active SSH connection")
    if reply.error:
        return Rotated(success=False, message=reply.error)
    return Rotated(
        success=True,
        fingerprint=(await plane[SshRepository].key_of(await find(plane, instance_id))).fingerprint,
        rotated_at=datetime.now(UTC),
        message="SSH key rotation completed successfully",
    )


async def _act(
    plane: Plane, request: Request, principal: Principal, instance_id: int, action: Action
) -> Reply:
    repository, instance = plane[SshRepository], await find(plane, instance_id)
    address, key = plane.auth.address(request), await repository.key_of(instance)
    actor = Actor(username=principal.name, source_ip=str(address or ""))
    setup = repository.setups.latest(instance_id)

    allowed = ssh.networks(setup.allowed_ips)
    if allowed and not (address and any(address in network for network in allowed)):
        error = f"Source IP {address} is not in the allowed list"
        await repository.audit(instance, "ip_restricted", f"{error} ({action})", actor)
        return Reply(error=error)
    if not keys.is_intact(key, instance_id, plane.sealer):
        error = "SSH key integrity check failed: fingerprint mismatch"
        await repository.audit(instance, "fingerprint_mismatch", error, actor)
        return Reply(error=error)
    if setup.target_of(instance, repository.pod_port) is None:
        why = "has no SSH target" if instance.running else "is stopped"
        return Reply(error=f"SSH connection failed: the instance {why}", connected=False)

    asked = ssh.Request(action=action, instance_id=instance_id, actor=actor).model_dump_json()
    subject = ssh.request_subject(await _owner(plane, instance))
    if not (answer := await plane.log.connection.ask(subject, asked.encode(), ACTION_SECONDS)):
        raise Unavailable("This SSH connection is busy, or is passing to another worker")
    return Reply.model_validate_json(answer)


async def _owner(plane: Plane, instance: Instance) -> str:
    """A target that was set a moment ago may not be claimed yet."""
    with suppress(TimeoutError):
        async with asyncio.timeout(CLAIM_SECONDS):
            while not (owner := (await link_of(plane, instance)).owner):
                await plane[SshRepository].links.moved_from(plane[SshRepository].links.position)
            return owner
    raise Unavailable("No worker holds this SSH connection yet")
