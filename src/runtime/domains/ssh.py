"""SSH connections to instances."""

from ...adapters.ssh import keys
from ...consumers.instances import reconciler
from ...consumers.ssh.link import LinkSettings
from ...consumers.ssh.manager import LinkManager
from ...events.ssh import LINKS, SSH
from ...http.routes import ssh as routes
from ...projections.instances.registry import InstanceRegistry
from ...projections.ssh.audit import AUDIT
from ...projections.ssh.links import Links
from ...projections.ssh.repository import SshRepository
from ...projections.ssh.setups import Setups
from ..domain import Domain, Process
from .instances import is_orchestrated


def build(process: Process) -> None:
    repository = SshRepository(
        runner=process.runner,
        views=process.views,
        sealer=process.sealer,
        setups=process.follow("SSH setups", Setups(process.log)),
        links=process.follow("SSH links", Links(process.log)),
        pod_port=process.settings.ssh_pod_port,
        retention_days=process.settings.ssh_audit_retention_days,
        new_key=keys.generate,
    )
    process.add(repository)


def work(process: Process) -> None:
    async def deliver_keys(instance_id: int) -> None:
        if is_orchestrated(process):
            await reconciler.deliver_keys(process.log, instance_id)

    settings = LinkSettings(process.settings.ssh_check_seconds, process.settings.ssh_tunnels)
    manager = LinkManager(process[SshRepository], process[InstanceRegistry], settings, deliver_keys)
    process.services.start("SSH owner", manager.run)
    process.services.start("SSH audit retention", manager.purge_daily)


DOMAIN = Domain(
    streams=[SSH, LINKS], projections=[AUDIT], routes=routes.MODULES, build=build, work=work
)
