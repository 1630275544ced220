"""Puts a process together: the machinery first, and then each domain."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from prometheus_client import CollectorRegistry, ProcessCollector

from ..core.errors import LogUnavailable
from ..core.log.leases import Leases
from ..core.log.log import Log
from ..core.log.marks import MARKS
from ..core.log.runner import RuleRunner
from ..core.log.sealing import Sealer
from ..core.log.shared import SHARED
from ..core.projecting.database import Database, DatabaseRefused, DatabaseUnavailable
from ..core.projecting.projector import Projector, ProjectorMetrics
from ..core.projecting.replay import Replays
from ..core.projecting.views import Views
from ..http.credentials import Authenticator
from ..http.metrics import HttpMetrics
from ..http.plane import Plane
from ..http.quotas import SharedCounters
from ..http.system.health import BackgroundWork
from . import keys, nats_options
from .domain import Process, Role, close
from .domains import DOMAINS, PROJECTIONS, STREAMS
from .embedded.space import Folders
from .errors import CannotRun
from .services import Services
from .settings import Settings, reveal

_CLUSTER_SECONDS = 60


@asynccontextmanager
async def assemble(
    settings: Settings,
    *,
    role: Role = "up",
    cli_token: str = "",
    alone: bool = False,
    embedded: Folders | None = None,
) -> AsyncIterator[Plane]:
    """A running botplane, short of its HTTP listener. `settings` has both URLs and every token.

    `alone` promises that no other process shares the log, which spares leases and shared counts.
    """
    async with AsyncExitStack() as stack:
        log = await stack.enter_async_context(opened_log(settings))
        metrics = CollectorRegistry()
        ProcessCollector(registry=metrics)
        database = Database(reveal(settings.database_url), metrics)
        stack.push_async_callback(close, database)
        views, runner = Views(database, log, PROJECTIONS), RuleRunner(log)
        await _check_database(views)
        process = Process(
            role=role,
            settings=settings,
            cli_token=cli_token,
            log=log,
            views=views,
            runner=runner,
            sealer=Sealer(reveal(settings.secret_key)),
            metrics=metrics,
            services=Services(metrics),
            leases=None if alone else Leases(log, metrics),
            counters=None if alone else SharedCounters(log, runner),
            on_exit=await stack.enter_async_context(AsyncExitStack()),
        )
        stack.push_async_callback(close, replays := process.add(Replays(database, log)))
        stack.push_async_callback(process.services.stop)

        process.add(embedded or Folders())
        process.add(database)
        process.add(BackgroundWork(process.services.failing))
        build(process)
        if role != "worker":
            serve(process)
        if role != "api":
            work(process, database)
        for domain in DOMAINS:
            if domain.prepare:
                await domain.prepare(process)
        yield Plane(
            log=log,
            views=views,
            runner=runner,
            replays=replays,
            sealer=process.sealer,
            auth=process[Authenticator],
            metrics=HttpMetrics(metrics),
            components=process.components,
            keepalive_seconds=settings.keepalive_seconds,
            demo=settings.demo,
        )


def build(process: Process) -> None:
    process.services.start("log", process.log.stay_connected)
    process.services.start("warm-up", process.views.warm_up)
    for domain in DOMAINS:
        if domain.build:
            domain.build(process)


def serve(process: Process) -> None:
    for domain in DOMAINS:
        if domain.serve:
            domain.serve(process)


def work(process: Process, database: Database) -> None:
    """docs/cluster.md says how each piece of a worker's work fails over."""
    views, metrics = process.views, ProjectorMetrics(process.metrics)
    for name, projection in views.projections.items():
        projector = Projector(projection, database, process.log, metrics, views.committed[name])
        process.services.start(f"{name} projector", projector.run)
    process.services.start("positions", views.keep_sharing)
    process.services.before_stop(views.share_positions, seconds=1)
    for domain in DOMAINS:
        if domain.work:
            domain.work(process)


@asynccontextmanager
async def opened_log(settings: Settings) -> AsyncIterator[Log]:
    """We cannot start without the log, nor with a sealing key that is not its own."""
    sealer = Sealer(reveal(settings.secret_key))
    log = Log(
        nats_options.urls(settings),
        (*STREAMS, SHARED, MARKS),
        replicas=settings.stream_replicas,
        security=nats_options.security(settings),
        sealer=sealer,
    )
    try:
        try:
            await log.connect(patience=_CLUSTER_SECONDS)
            check_key = partial(keys.require_key_of_log, log, sealer)
            await log.retrying(check_key, _CLUSTER_SECONDS)
        except LogUnavailable as error:
            raise CannotRun(f"Cannot use NATS (BOTPLANE_NATS_URL): {error.reason}") from None
        yield log
    finally:
        await close(log)


async def _check_database(views: Views) -> None:
    """One that is merely away can come later."""
    with suppress(DatabaseUnavailable):
        try:
            await views.check_rights()
        except DatabaseRefused as error:
            raise CannotRun(
                f"Cannot use Postgres (BOTPLANE_DATABASE_URL): {error.reason}"
            ) from None
