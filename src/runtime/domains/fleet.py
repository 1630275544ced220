"""Bots, their heartbeats and keys, and the watchdog."""

from datetime import timedelta

from ...consumers.fleet.watchdog import Watchdog
from ...events.fleet import FLEET, HEARTBEATS
from ...http.routes import fleet as routes
from ...http.routes.fleet.context import FleetContext
from ...projections.fleet import tables
from ...projections.fleet.registry import BotRegistry
from ..domain import Domain, Process


def build(process: Process) -> None:
    process.follow("roster", BotRegistry(process.log))
    process.add(FleetContext(timedelta(seconds=process.settings.stale_after_seconds)))


def work(process: Process) -> None:
    stale_after = timedelta(seconds=process.settings.stale_after_seconds)
    watchdog = Watchdog(
        process.log, process[BotRegistry], process.views, process.runner, stale_after
    )
    process.add(watchdog)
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
