"""The one place where the parts are put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import timedelta

from prometheus_client import CollectorRegistry, ProcessCollector

from ..commands.runner import Commands
from ..consumers.projector import Projector, ProjectorMetrics
from ..consumers.replay import Replays
from ..consumers.watchdog import Watchdog
from ..events.catalog import STREAMS
from ..events.errors import LogUnavailable
from ..events.log import Log
from ..events.sealing import Sealer
from ..http.credentials import Gate
from ..http.metrics import HttpMetrics
from ..http.plane import Plane
from ..projections.catalog import PROJECTIONS
from ..projections.database import Database, DatabaseRefused, DatabaseUnavailable
from ..projections.fleet.roster import Roster
from ..projections.views import Views
from .errors import CannotRun
from .services import Services
from .settings import Settings, reveal


@asynccontextmanager
async def assemble(settings: Settings, *, cli_token: str = "") -> AsyncIterator[Plane]:
    """A running botplane, short of its HTTP listener. `settings` has both URLs and every secret."""
    async with AsyncExitStack() as stack:
        log = Log([url.strip() for url in reveal(settings.nats_url).split(",")], STREAMS)
        database = Database(reveal(settings.database_url))
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        roster = Roster(log)
        replays = Replays(database, log)
        plane = Plane(
            log=log,
            views=Views(database, log, PROJECTIONS),
            commands=Commands(log),
            roster=roster,
            replays=replays,
            sealer=Sealer(reveal(settings.secret_key)),
            gate=_gate(settings, roster, cli_token),
            metrics=HttpMetrics(registry),
            stale_after=timedelta(seconds=settings.stale_after_seconds),
        )
        services = Services(registry)
        stack.push_async_callback(_close, log, database, replays, services)
        await _connect(plane)

        services.start("log", log.stay_connected)
        services.start("roster", roster.follow)
        services.start("warm-up", plane.views.warm_up)
        _start_consumers(services, plane, database)
        yield plane


def _gate(settings: Settings, roster: Roster, cli_token: str) -> Gate:
    return Gate(
        roster=roster,
        admin_tokens=(reveal(settings.admin_token), cli_token),
        ingest_token=reveal(settings.ingest_token),
        lens_mode=settings.auth_mode,
        lens_submit_token=reveal(settings.auth_token_submit),
        lens_read_token=reveal(settings.auth_token_read),
        lens_admin_token=reveal(settings.auth_token_admin),
        internal_networks=settings.internal_networks,
        trusted_proxies=settings.trusted_proxies,
    )


async def _connect(plane: Plane) -> None:
    """We cannot start without the log. A database that is merely away can come later."""
    try:
        await plane.log.connect()
    except LogUnavailable as error:
        raise CannotRun(f"Cannot use NATS (BOTPLANE_NATS_URL): {error.reason}") from None
    with suppress(DatabaseUnavailable):
        try:
            await plane.views.check_rights()
        except DatabaseRefused as error:
            raise CannotRun(
                f"Cannot use Postgres (BOTPLANE_DATABASE_URL): {error.reason}"
            ) from None


def _start_consumers(services: Services, plane: Plane, database: Database) -> None:
    metrics = ProjectorMetrics(plane.metrics.registry)
    for name, projection in plane.views.projections.items():
        services.start(f"{name} projector", Projector(projection, database, plane.log, metrics).run)

    watchdog = Watchdog(plane.log, plane.roster, plane.views, plane.commands, plane.stale_after)
    services.start("watchdog", watchdog.follow)
    services.start("watchdog sweep", watchdog.sweep)
    services.start("watchdog vigil", watchdog.vigil.keep)


async def _close(log: Log, database: Database, replays: Replays, services: Services) -> None:
    """Bounded, because either server may be frozen."""
    await services.stop()
    for close in (replays.close, database.close, log.close):
        await asyncio.wait([asyncio.ensure_future(close())], timeout=1)
