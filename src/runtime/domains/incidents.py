"""Incidents, and the alerts about them."""

import asyncio
from datetime import timedelta
from functools import partial

from ...adapters.deadman import DeadmanService
from ...adapters.notifications import Target
from ...consumers.fleet.watchdog import Watchdog
from ...consumers.incidents.checks.bots import BotCheck
from ...consumers.incidents.checks.commands import CommandCheck
from ...consumers.incidents.checks.damage import DamageCheck
from ...consumers.incidents.checks.dead_letters import DeadLetterCheck
from ...consumers.incidents.checks.platform import PlatformCheck
from ...consumers.incidents.checks.ssh import SshCheck
from ...consumers.incidents.checks.tables import TablesProbe
from ...consumers.incidents.checks.work import WorkProbe
from ...consumers.incidents.deadman import DeadmanSwitch
from ...consumers.incidents.detector import Check, IncidentDetector
from ...consumers.incidents.sender import FINISH_SECONDS, AlertSender, deliveries_counter
from ...core.projecting.database import Database
from ...core.projecting.views import Views
from ...events.incidents import INCIDENTS
from ...http.routes.incidents import AlertsContext, routes
from ...projections.commands.delivery import Delivery
from ...projections.commands.recent import RecentCommands
from ...projections.fleet.registry import BotRegistry
from ...projections.incidents import tables
from ...projections.incidents.registry import IncidentRegistry
from ...projections.incidents.targets import TargetHealth
from ...projections.instances.registry import InstanceRegistry
from ...projections.integrity.accepted import UnaidedAcceptances
from ...projections.integrity.inspector import Inspector
from ...projections.signals.dead_letters import OpenDeadLetters
from ...projections.ssh.repository import SshRepository
from ...rules.incidents.alerts import LONGEST_GROUP, Policy
from ..domain import Domain, Process
from ..services import Work
from ..settings import reveal

_STEADY_WINDOWS = 6
_RECORD_SECONDS = 2


def build(process: Process) -> None:
    process.follow("docket", IncidentRegistry(process.log))


def serve(process: Process) -> None:
    link = process.settings.public_url or ""
    process.add(AlertsContext(_targets(process), TargetHealth(process.log), link))


def work(process: Process) -> None:
    settings = process.settings
    window = timedelta(seconds=settings.alert_group_seconds)
    detectors = [
        IncidentDetector(process.log, process.runner, process[IncidentRegistry], check)
        for check in _checks(process, window)
    ]

    async def detect() -> None:
        await asyncio.gather(*(process.services.run({"sentinel": each.run}) for each in detectors))

    works: dict[str, Work] = {"sentinel": detect}
    if sender := _sender(process, window):
        works |= {"alerts": sender.compose, "orphaned alerts": sender.drop_orphans}
        works |= {f"alerts to {name}": partial(sender.deliver, name) for name in sender.targets}
        process.services.before_stop(sender.finish, seconds=FINISH_SECONDS + _RECORD_SECONDS)
    if settings.deadman_url:
        process.close_on_exit(service := DeadmanService(reveal(settings.deadman_url)))
        works["deadman"] = DeadmanSwitch(
            service, settings.deadman_seconds, process.log, process[Watchdog], detectors, sender
        ).run
    process.start_under_lease("incidents", works)


def _checks(process: Process, window: timedelta) -> list[Check]:
    bots, instances = process[BotRegistry], process[InstanceRegistry]
    stale_after = timedelta(seconds=process.settings.stale_after_seconds)
    told_within = window * LONGEST_GROUP + timedelta(seconds=5)
    return [
        PlatformCheck(_tables_probe(process)),
        PlatformCheck(WorkProbe(process.services.failing)),
        DamageCheck(
            process[Inspector], process.follow("accepted losses", UnaidedAcceptances(process.log))
        ),
        BotCheck(bots, instances, stale_after, steady_after=window * _STEADY_WINDOWS),
        CommandCheck(
            log=process.log,
            commands=process[RecentCommands],
            bots=bots,
            instances=instances,
            incidents=process[IncidentRegistry],
            last_heard=process[Watchdog].last_heard,
            delivery=process[Delivery],
            grace=timedelta(seconds=process.settings.stop_grace_seconds),
            told_within=told_within if process.settings.alert_urls else timedelta(0),
        ),
        SshCheck(instances, process[SshRepository]),
        DeadLetterCheck(process.follow("dead letters", OpenDeadLetters(process.log))),
    ]


def _tables_probe(process: Process) -> TablesProbe:
    """On a connection of its own, so that a crowd of reads does not look like an outage."""
    process.close_on_exit(database := Database(reveal(process.settings.database_url)))
    views = Views(database, process.log, list(process.views.projections.values()))
    return TablesProbe(views, lambda name: process.services.failure(f"{name} projector"))


def _targets(process: Process) -> list[Target]:
    return Target.all(process.settings.alert_urls, reveal(process.settings.secret_key))


def _sender(process: Process, window: timedelta) -> AlertSender | None:
    settings = process.settings
    if not (targets := {each.name: each for each in _targets(process)}):
        return None
    remind_after = timedelta(seconds=settings.alert_remind_seconds)
    return AlertSender(
        log=process.log,
        runner=process.runner,
        incidents=process[IncidentRegistry],
        bots=process[BotRegistry],
        targets=targets,
        policy=Policy(list(targets), window, remind_after, settings.public_url or ""),
        deliveries=deliveries_counter(process.metrics),
        health=TargetHealth(process.log),
    )


DOMAIN = Domain(
    streams=[INCIDENTS],
    projections=[tables.INCIDENTS],
    routes=[routes],
    build=build,
    serve=serve,
    work=work,
)
