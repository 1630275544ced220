"""Incidents, and the alerts about them."""

from datetime import timedelta
from functools import partial

from ...adapters.notifications import Target
from ...consumers.incidents.detector import IncidentDetector
from ...consumers.incidents.sender import AlertSender, deliveries_counter
from ...events.incidents import INCIDENTS
from ...http.routes.incidents import routes
from ...projections.fleet.registry import BotRegistry
from ...projections.incidents import tables
from ...projections.incidents.registry import IncidentRegistry
from ...projections.instances.registry import InstanceRegistry
from ...projections.signals.dead_letters import OpenDeadLetters
from ...projections.ssh.repository import SshRepository
from ...rules.incidents.alerts import Policy
from ..domain import Domain, Process
from ..services import Work

_STEADY_WINDOWS = 6


def build(process: Process) -> None:
    process.follow("docket", IncidentRegistry(process.log))


def work(process: Process) -> None:
    window = timedelta(seconds=process.settings.alert_group_seconds)
    detector = IncidentDetector(
        log=process.log,
        runner=process.runner,
        incidents=process[IncidentRegistry],
        bots=process[BotRegistry],
        instances=process[InstanceRegistry],
        ssh=process[SshRepository],
        letters=process.follow("dead letters", OpenDeadLetters(process.log)),
        stale_after=timedelta(seconds=process.settings.stale_after_seconds),
        steady_after=window * _STEADY_WINDOWS,
    )
    process.start_under_lease("incidents", {"sentinel": detector.run, **_alerting(process, window)})


def _alerting(process: Process, window: timedelta) -> dict[str, Work]:
    settings = process.settings
    if not (targets := {each.name: each for each in Target.all(settings.alert_urls)}):
        return {}
    remind_after = timedelta(seconds=settings.alert_remind_seconds)
    sender = AlertSender(
        log=process.log,
        runner=process.runner,
        incidents=process[IncidentRegistry],
        bots=process[BotRegistry],
        targets=targets,
        policy=Policy(list(targets), window, remind_after, settings.public_url or ""),
        deliveries=deliveries_counter(process.metrics),
    )
    return {
        "alerts": sender.compose,
        "orphaned alerts": sender.drop_orphans,
        **{f"alerts to {name}": partial(sender.deliver, name) for name in targets},
    }


DOMAIN = Domain(
    streams=[INCIDENTS], projections=[tables.INCIDENTS], routes=[routes], build=build, work=work
)
