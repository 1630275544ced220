"""Incidents, and the alerts about them."""

from datetime import timedelta
from functools import partial

from ...adapters.notifications import Target
from ...consumers.fleet.watchdog import Watchdog
from ...consumers.incidents.checks.bots import BotCheck
from ...consumers.incidents.checks.commands import CommandCheck
from ...consumers.incidents.checks.dead_letters import DeadLetterCheck
from ...consumers.incidents.checks.ssh import SshCheck
from ...consumers.incidents.detector import Check, IncidentDetector
from ...consumers.incidents.sender import AlertSender, deliveries_counter
from ...events.incidents import INCIDENTS
from ...http.routes.incidents import routes
from ...projections.commands.recent import RecentCommands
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
    checks = _checks(process, window)
    detector = IncidentDetector(process.log, process.runner, process[IncidentRegistry], checks)
    process.start_under_lease("incidents", {"sentinel": detector.run, **_alerting(process, window)})


def _checks(process: Process, window: timedelta) -> list[Check]:
    bots, instances = process[BotRegistry], process[InstanceRegistry]
    stale_after = timedelta(seconds=process.settings.stale_after_seconds)
    return [
        BotCheck(bots, instances, stale_after, steady_after=window * _STEADY_WINDOWS),
        CommandCheck(
            log=process.log,
            commands=process[RecentCommands],
            bots=bots,
            instances=instances,
            incidents=process[IncidentRegistry],
            last_heard=process[Watchdog].last_heard,
            grace=timedelta(seconds=process.settings.stop_grace_seconds),
        ),
        SshCheck(instances, process[SshRepository]),
        DeadLetterCheck(process.follow("dead letters", OpenDeadLetters(process.log))),
    ]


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
