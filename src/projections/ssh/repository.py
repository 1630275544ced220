"""The reads and writes of SSH state that routes and workers share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from ...core.log.events import Event
from ...core.log.ranges import Ranges
from ...core.log.runner import RuleRunner
from ...core.log.sealing import Sealer
from ...core.projecting.views import Views
from ...events import ssh
from ...events.ssh import AUDIT_PREFIX, Actor, AuditType, Key, setup_subject
from ..instances.state import Instance
from . import audit
from .links import Links
from .setups import Setups
from .state import Setup


@dataclass(frozen=True)
class SshRepository:
    runner: RuleRunner
    views: Views
    sealer: Sealer
    setups: Setups
    links: Links
    pod_port: int
    retention_days: int
    new_key: Callable[[int, Sealer], Key]

    async def change(self, instance: Instance, decide: Callable[[Setup], Sequence[Event]]) -> Setup:
        await self.runner.execute(self.setups, setup_subject(instance.id), decide)
        return await self.setups.of(instance.id)

    async def key_of(self, instance: Instance) -> Key:
        """The current key. Whoever needs it first makes it."""

        def first(setup: Setup) -> list[Event]:
            return [] if setup.key else [ssh.KeyAdded(**instance.about, key=new)]

        if (key := (await self.setups.of(instance.id)).key) is None:
            new = self.new_key(instance.id, self.sealer)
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
        log = self.views.log
        if count:
            doomed = log.between(ssh.SSH, 0, through, [AUDIT_PREFIX + "*"])
            entries = Ranges.of([message.seq async for message in doomed])
            purged = ssh.AuditPurged(through=through, username=username, entries=tuple(entries))
            await self.views.show(ssh.SSH, await log.publish(ssh.PURGES, purged.encode()))
        await self.setups.catch_up()
        if through := self.setups.purged_through:
            await log.purge(ssh.SSH, AUDIT_PREFIX + "*", through)
        return count
