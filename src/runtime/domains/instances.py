"""Managed instances, their orchestrator and the reconciler."""

from datetime import timedelta

from ...adapters.instances.absent import NoOrchestrator
from ...adapters.instances.kubernetes import Kubernetes
from ...adapters.instances.local import Local
from ...adapters.instances.orchestrator import Orchestrator
from ...consumers.instances.commands import InstanceCommands
from ...consumers.instances.reconciler import Reconciler
from ...core.projecting.history import History
from ...events.commands import COMMANDS
from ...events.instances import INSTANCES
from ...http.routes import instances as routes
from ...http.routes.instances.context import InstancesContext
from ...projections.commands.recent import RecentCommands
from ...projections.commands.state import CommandState, evolve
from ...projections.fleet.registry import BotRegistry
from ...projections.instances import tables
from ...projections.instances.registry import InstanceRegistry
from ...projections.ssh.repository import SshRepository
from ..domain import Domain, Process
from ..folder import DataFolder


def build(process: Process) -> None:
    settings, orchestrator = process.settings, _orchestrator(process)
    process.add(orchestrator, Orchestrator)
    process.on_exit.push_async_callback(orchestrator.close)
    (first, last), host = settings.k8s_nodeport_range, settings.k8s_node_host
    host = f"[{host}]" if ":" in host else host
    context = InstancesContext(
        registry=process.follow("registry", InstanceRegistry(process.log)),
        orchestrator=orchestrator,
        ports=range(first, last + 1),
        vnc_host=host if settings.orchestrator == "kubernetes" else None,
    )
    process.add(context)


def is_orchestrated(process: Process) -> bool:
    return process.settings.orchestrator == "kubernetes" or process.role == "up"


def _orchestrator(process: Process) -> Orchestrator:
    settings = process.settings
    if not is_orchestrated(process):
        return NoOrchestrator()
    if settings.orchestrator == "kubernetes":
        return Kubernetes(settings.k8s_namespace, settings.k8s_image or "")
    return Local(DataFolder(settings.data_dir).instances, settings.local_command)


def work(process: Process) -> None:
    if not is_orchestrated(process):
        return
    commands = InstanceCommands(
        log=process.log,
        runner=process.runner,
        instances=process[InstanceRegistry],
        bots=process[BotRegistry],
        recent=process[RecentCommands],
        history=History(process.log, COMMANDS, CommandState(), evolve),
        grace=timedelta(seconds=process.settings.stop_grace_seconds),
    )
    reconciler = Reconciler(
        log=process.log,
        runner=process.runner,
        instances=process[InstanceRegistry],
        bots=process[BotRegistry],
        sealer=process.sealer,
        orchestrator=process[Orchestrator],  # type: ignore[type-abstract]
        ssh=process[SshRepository],
        instance_commands=commands,
        public_url=process.settings.public_url or "",
    )
    works = {
        "reconciler": reconciler.run,
        "orchestrator watch": reconciler.watch,
        "key delivery": reconciler.answer,
        "instance commands": commands.run,
    }
    process.start_under_lease("instances", works)


DOMAIN = Domain(
    streams=[INSTANCES],
    projections=[tables.INSTANCES],
    routes=routes.MODULES,
    build=build,
    work=work,
)
