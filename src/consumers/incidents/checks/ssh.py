"""SSH connections that have failed."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from ....core.projecting.memory import Follower
from ....projections.incidents.state import OpenIncidents
from ....projections.instances.registry import InstanceRegistry
from ....projections.ssh.repository import SshRepository
from ....rules.incidents.incidents import Finding, Findings, Firing, Resolved, open_about


@dataclass(frozen=True)
class SshCheck:
    instances: InstanceRegistry
    ssh: SshRepository

    @property
    def sources(self) -> Sequence[Follower]:
        return self.instances, self.ssh.setups, self.ssh.links

    async def findings(self, incidents: OpenIncidents, now: datetime) -> Findings:
        failed = (
            instance.name
            for instance in self.instances.latest.by_id.values()
            if self.ssh.links.status(instance.id, now).state == "failed"
        )
        names = (*open_about(incidents, "ssh_failed"), *failed)
        return {("ssh_failed", name): self._examine(name, now) for name in names}

    def _examine(self, name: str, now: datetime) -> Finding:
        instance = self.instances.latest.named(name)
        if not instance or not self.ssh.setups.latest(instance.id).target_of(
            instance, self.ssh.pod_port
        ):
            return Resolved(f"{name} no longer has an SSH connection to keep")
        match self.ssh.links.status(instance.id, now).state:
            case "failed":
                return Firing(name, f"SSH to {name} has failed")
            case "connected":
                return Resolved(f"SSH to {name} is connected again")
        return None
