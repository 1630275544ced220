"""Bots, their heartbeats and keys, and the watchdog."""

from datetime import timedelta
from functools import partial

from ...consumers.fleet.garbage import GarbageGuard
from ...consumers.fleet.schedules import follow_commands
from ...consumers.fleet.watchdog import Watchdog
from ...events.fleet import FLEET, HEARTBEATS
from ...http.routes import fleet as routes
from ...http.routes.fleet.context import FleetContext
from ...projections.commands.recent import RecentCommands
from ...projections.fleet import tables
from ...projections.fleet.registry import BotRegistry
from ...projections.instances.registry import InstanceRegistry
from ..domain import Domain, Process


def build(process: Process) -> None:
    bots = process.follow("roster", BotRegistry(process.log))
    process.add(FleetContext(bots, timedelta(seconds=process.settings.stale_after_seconds)))


def work(process: Process) -> None:
    log, runner, bots = process.log, process.runner, process[BotRegistry]
    garbage = GarbageGuard(process.views, runner, bots)
    stale_after = timedelta(seconds=process.settings.stale_after_seconds)
    watchdog = Watchdog(log, runner, bots, process[InstanceRegistry], garbage, stale_after)
    process.add(watchdog)
    suspending = partial(follow_commands, runner, bots, process[RecentCommands])
    process.services.start("schedule suspension", suspending)
    process.services.start("garbage guard", garbage.run)
    process.services.start("watchdog", watchdog.follow)
    process.services.start("watchdog sweep", watchdog.sweep)
    process.services.start("watchdog vigil", watchdog.listening.keep)


DOMAIN = Domain(
    streams=[HEARTBEATS, FLEET],
    projections=[tables.HEARTBEATS, tables.FLEET],
    routes=routes.MODULES,
    build=build,
    work=work,
)
