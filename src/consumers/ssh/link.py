"""One instance's connection, in the hands of the worker that holds it: up, checked, and back."""

import asyncio
import importlib
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from ...adapters.ssh.tunnel import Tunnel
from ...core.errors import Failed
from ...core.log.sealing import CannotUnseal
from ...events import ssh
from ...events.ssh import Actor, AuditType, Key, LinkStatus, State, Target, status_subject
from ...projections.instances.state import Instance
from ...projections.ssh.links import Sample
from ...projections.ssh.repository import SshRepository

if TYPE_CHECKING:
    from ...adapters.ssh.connection import Connection

SYSTEM = Actor()
TRIES = 10
LONGEST_PAUSE = 16
SLOW_PAUSE = 60


class ClaimLost(Exception):
    """Another worker holds the connection now."""


@dataclass(frozen=True)
class LinkSettings:
    check_seconds: float
    tunnels: Mapping[str, int]

    @property
    def patience(self) -> float:
        """How long a check or a probe may take."""
        return min(5, max(2, self.check_seconds))


def backoff(failures: int) -> tuple[State, float]:
    if failures >= TRIES:
        return "failed", SLOW_PAUSE
    return "reconnecting", min(2 ** (failures - 1), LONGEST_PAUSE)


def milliseconds_since(started: float) -> int:
    return round((time.monotonic() - started) * 1000)


class Link:
    """Whoever calls it holds `turn`, so that checks and actions never overlap."""

    def __init__(
        self,
        repository: SshRepository,
        settings: LinkSettings,
        instance: Instance,
        status: LinkStatus,
    ) -> None:
        self.repository = repository
        self.instance = instance
        self.status = status
        self.turn = asyncio.Lock()
        self.wake = asyncio.Event()
        self.connection: Connection | None = None
        self.remove_after = 0.0
        self.removal_failure = ""
        self._settings = settings
        self._tunnels: list[Tunnel] = []
        self.target: Target | None = None
        self._failures = 0
        self._last_failure = ""

    async def step(self, target: Target) -> float:
        """Check the connection, or try to make it. Gives the seconds until the next step."""
        await self.aim_at(target)
        if self.connection:
            return self._settings.check_seconds if await self.check() else backoff(1)[1]
        try:
            await self.connect(SYSTEM)
        except Failed:
            return backoff(self._failures)[1]
        return self._settings.check_seconds

    async def aim_at(self, target: Target) -> None:
        if target != self.target:
            await self.disconnect("The target changed", SYSTEM)
            self.target, self._failures, self._last_failure = target, 0, ""
            self.remove_after = 0
            await self.save("connecting")

    async def dial(self, keys: Sequence[Key]) -> "Connection":
        """A new connection to the target that can run commands."""
        module = await asyncio.to_thread(
            importlib.import_module, "...adapters.ssh.connection", __package__
        )
        target, repository = self.target, self.repository
        assert target
        pinned = (await repository.setups.of(self.instance.id)).pinned(target)
        try:
            private = [
                repository.sealer.unseal(k.private, ssh.key_purpose(self.instance.id)) for k in keys
            ]
        except CannotUnseal as error:
            raise Failed("KEY_UNREADABLE", str(error)) from None
        connection: Connection = module.Connection(target, pinned, self.wake.set)
        try:
            try:
                await connection.open(private)
            finally:
                await self._pin(connection)
            await connection.run("true", self._settings.patience)  # a login alone is of no use
        except BaseException:
            connection.close()
            raise
        return connection

    async def _pin(self, connection: "Connection") -> None:
        target, host_key = connection.target, connection.host_key
        if host_key and not self.repository.setups.latest(self.instance.id).pinned(target):
            seen = {"identity": target.identity, "host_key": host_key}
            pin = ssh.HostKeyPinned(**self.instance.about, **seen)
            await self.repository.change(
                self.instance, lambda setup: [] if setup.pinned(target) else [pin]
            )

    async def connect(self, actor: Actor) -> None:
        started = time.monotonic()
        try:
            self.connection = await self.dial(
                (await self.repository.setups.of(self.instance.id)).keys
            )
        except Failed as failure:
            self._failures += 1
            state, _ = backoff(self._failures)
            # Our own tries are audited when they fail in a new way, and a person's always.
            if actor != SYSTEM or failure.message != self._last_failure or self._failures == TRIES:
                await self.audit_failure(failure, actor, started)
            self._last_failure = failure.message
            if state != self.status.state:
                await self.save(state)
            raise
        again = self.status.state != "connecting" and self.status.connected_at is not None
        self._failures, self._last_failure = 0, ""
        await self.audit("connection", "SSH connection established successfully", actor, started)
        for service, port in [] if self._tunnels else self._settings.tunnels.items():
            await (tunnel := Tunnel(service, port, lambda: self.connection)).open()
            self._tunnels.append(tunnel)
        await self.probe_tunnels()
        now, count = datetime.now(UTC), self.status.reconnections + again
        await self.save("connected", connected_at=now, last_health_check=now, reconnections=count)

    async def check(self) -> bool:
        assert self.connection
        started, status = time.monotonic(), self.status
        try:
            await self.connection.run("true", self._settings.patience)
        except Failed as failure:
            await self.audit(
                "health_check", f"Health check failed: {failure.message}", SYSTEM, started
            )
            await self.disconnect("Connection lost", SYSTEM)
            await self.audit("reconnection", "Connection lost, attempting reconnection", SYSTEM)
            counts = {"failed_checks": status.failed_checks + 1}
            await self.save("reconnecting", last_health_check=datetime.now(UTC), **counts)
            return False
        await self._pin(self.connection)  # so that a pin that was forgotten is not left open
        await self.probe_tunnels()
        counts = {"successful_checks": status.successful_checks + 1}
        await self.save("connected", last_health_check=datetime.now(UTC), **counts)
        return True

    async def probe_tunnels(self) -> list[ssh.TunnelStatus]:
        before = [tunnel.status.last_error for tunnel in self._tunnels]
        await asyncio.gather(*(tunnel.probe(self._settings.patience) for tunnel in self._tunnels))
        after = [tunnel.status for tunnel in self._tunnels]
        for error, now in zip(before, after, strict=True):
            if now.last_error != error:
                how = "healthy" if now.healthy else f"unhealthy: {now.last_error}"
                await self.audit("tunnel_status", f"Tunnel {now.service} is {how}", SYSTEM)
        return after

    async def disconnect(self, why: str, actor: Actor) -> None:
        connection, self.connection = self.connection, None
        if connection:
            connection.close()
            for tunnel in self._tunnels:
                tunnel.cut("SSH is not connected")
            await self.audit("disconnection", why, actor)

    async def give_up(self) -> None:
        """There is no target any more."""
        await self.disconnect("The instance is stopped, or has no target", SYSTEM)
        self.close()
        await self.save("disconnected", owner=None)

    def close(self) -> None:
        if self.connection:
            self.connection.close()
        while self._tunnels:
            self._tunnels.pop().close()

    async def audit(self, kind: AuditType, details: str, actor: Actor, started: float = 0) -> None:
        duration = milliseconds_since(started) if started else 0
        await self.repository.audit(self.instance, kind, details, actor, duration)

    async def audit_failure(self, failure: Failed, actor: Actor, started: float) -> None:
        kind: AuditType = "connection_failed"
        if failure.code == "HOST_KEY_CHANGED":
            kind = "fingerprint_mismatch"
        await self.audit(kind, f"SSH connection failed: {failure.message}", actor, started)

    async def save(self, state: State, **changes: Any) -> None:
        """Raises `ClaimLost` rather than write over another worker's claim."""
        held = self.status
        status = moved(held, state).model_copy(
            update={"tunnels": [tunnel.status for tunnel in self._tunnels], **changes}
        )

        def if_ours(sample: Sample) -> list[LinkStatus]:
            if sample.status.owner != held.owner:
                raise ClaimLost
            return [status]

        await self.repository.runner.execute(
            self.repository.links, status_subject(self.instance.id), if_ours
        )
        self.status = status


def moved(status: LinkStatus, state: State) -> LinkStatus:
    if state == status.state:
        return status
    step = ssh.Transition(before=status.state, after=state, at=datetime.now(UTC))
    return status.model_copy(
        update={"state": state, "transitions": [*status.transitions, step][-10:]}
    )
