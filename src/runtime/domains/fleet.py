"""Bots, their heartbeats and keys, and the watchdog."""

import math
import shutil
from datetime import timedelta
from functools import partial

from ...consumers.fleet.garbage import GarbageGuard
from ...consumers.fleet.schedules import follow_commands
from ...consumers.fleet.trimming import SampleTrimmer
from ...consumers.fleet.watchdog import Watchdog
from ...core.projecting.replay import Replays
from ...events.fleet import FLEET, HEARTBEATS
from ...http.routes import fleet as routes
from ...http.routes.fleet.admission import Admission
from ...http.routes.fleet.context import FleetContext
from ...projections.commands.recent import RecentCommands
from ...projections.fleet import tables
from ...projections.fleet.registry import BotRegistry
from ...projections.instances.registry import InstanceRegistry
from ..domain import Domain, Process
from ..folder import DataFolder


def build(process: Process) -> None:
    bots = process.follow("roster", BotRegistry(process.log, process.settings.max_bots))
    process.add(FleetContext(bots, timedelta(seconds=process.settings.stale_after_seconds)))


def serve(process: Process) -> None:
    process.add(Admission(process[BotRegistry]))


def work(process: Process) -> None:
    log, runner, bots = process.log, process.runner, process[BotRegistry]
    garbage = GarbageGuard(process.views, runner, bots)
    stale_after = timedelta(seconds=process.settings.stale_after_seconds)
    watchdog = Watchdog(log, runner, bots, process[InstanceRegistry], garbage, stale_after)
    process.add(watchdog)
    trimmer = SampleTrimmer(log, runner, bots, watchdog, _room_for_samples(process))
    suspending = partial(follow_commands, runner, bots, process[RecentCommands])
    process.services.start("schedule suspension", suspending)
    process.services.start("garbage guard", garbage.run)
    process.services.start("watchdog", watchdog.follow)
    process.services.start("watchdog sweep", watchdog.sweep)
    process.services.start("sample trimmer", trimmer.run)
    trim_table = partial(trimmer.trim_table, process.views, process[Replays])
    process.services.start("sample table trimmer", trim_table)
    process.services.start("watchdog vigil", watchdog.listening.keep)


def _room_for_samples(process: Process) -> float:
    """A tenth of the disk, if NATS is our own so that we know it."""
    embedded = process.leases is None
    return (
        shutil.disk_usage(DataFolder.of(process.settings).log).total / 10 if embedded else math.inf
    )


DOMAIN = Domain(
    streams=[HEARTBEATS, FLEET],
    projections=[tables.HEARTBEATS, tables.FLEET],
    routes=routes.MODULES,
    build=build,
    serve=serve,
    work=work,
)
