"""The one place where the parts are put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import Protocol

from prometheus_client import CollectorRegistry, ProcessCollector

from ..adapters.identity import Identity, KeySet, PublicKey
from ..adapters.instances.kubernetes import Kubernetes
from ..adapters.instances.local import Local
from ..adapters.market import Market
from ..adapters.models import Models, Prompts
from ..adapters.passwords import Passwords
from ..commands import access
from ..commands.runner import Commands
from ..commands.signals.pipeline import Guards, Retries
from ..commands.ssh import SshDesk
from ..consumers.projector import Projector, ProjectorMetrics
from ..consumers.reconciler import Reconciler
from ..consumers.replay import Replays
from ..consumers.signals.metrics import PipelineMetrics
from ..consumers.signals.pipeline import Pipeline
from ..consumers.ssh.link import Upkeep
from ..consumers.ssh.owner import Owner
from ..consumers.watchdog import Watchdog
from ..events.access import USERS
from ..events.catalog import STREAMS
from ..events.errors import LogUnavailable, Unavailable
from ..events.log import Log
from ..events.sealing import Sealer
from ..events.signals.models import PROVIDERS
from ..events.signals.pipeline import SIGNALS
from ..http.credentials import Gate, LensScopes, Scope, any_token, shared_tokens
from ..http.logins import Logins
from ..http.metrics import HttpMetrics
from ..http.plane import InstanceDesk, JobDesk, Plane, SignalDesk
from ..http.rates import RateLimit
from ..projections.access import Directory
from ..projections.accounts.ledger import Ledger
from ..projections.catalog import PROJECTIONS
from ..projections.database import Database, DatabaseRefused, DatabaseUnavailable
from ..projections.fleet.roster import Roster
from ..projections.history import History
from ..projections.instances.registry import Registry
from ..projections.jobs.board import Board
from ..projections.signals import state
from ..projections.signals.configs import ModelConfigs
from ..projections.signals.feed import Feed
from ..projections.ssh.links import Links
from ..projections.ssh.setups import Setups
from ..projections.views import Views
from . import broker
from .errors import CannotRun
from .folder import DataFolder
from .services import Services
from .settings import Settings, reveal


@asynccontextmanager
async def assemble(settings: Settings, *, cli_token: str = "") -> AsyncIterator[Plane]:
    """A running botplane, short of its HTTP listener. `settings` has both URLs and every secret."""
    async with AsyncExitStack() as stack:
        log = Log(
            broker.urls(settings),
            STREAMS,
            replicas=settings.stream_replicas,
            security=broker.security(settings),
        )
        registry = CollectorRegistry()
        database = Database(reveal(settings.database_url), registry)
        ProcessCollector(registry=registry)
        roster = Roster(log)
        replays = Replays(database, log)
        views = Views(database, log, PROJECTIONS)
        market = Market(settings.hyperliquid_base_url, settings.feature_profile)
        sealer = Sealer(reveal(settings.secret_key))
        commands = Commands(log)
        plane = Plane(
            log=log,
            views=views,
            commands=commands,
            roster=roster,
            signals=_signal_desk(settings, views),
            ledger=Ledger(log),
            jobs=JobDesk(
                Board(views, settings.worker_slots),
                RateLimit(settings.status_snapshot_rps, settings.status_snapshot_burst),
                settings.status_streams_per_address,
            ),
            keepalive_seconds=settings.keepalive_seconds,
            replays=replays,
            sealer=sealer,
            instances=_instance_desk(settings, log),
            ssh=SshDesk(
                commands,
                views,
                sealer,
                Setups(log),
                Links(log),
                settings.ssh_pod_port,
                settings.ssh_audit_retention_days,
            ),
            logins=Logins(Passwords(sealer)),
            gate=_gate(settings, roster, views, cli_token),
            metrics=HttpMetrics(registry),
            stale_after=timedelta(seconds=settings.stale_after_seconds),
        )
        services = Services(registry)
        stack.push_async_callback(plane.instances.orchestrator.close)
        stack.push_async_callback(
            _close, services, replays, market, plane.signals.models, database, log
        )
        await _connect(plane)

        services.start("log", log.stay_connected)
        services.start("roster", roster.follow)
        services.start("warm-up", plane.views.warm_up)
        services.start("model configurations", plane.signals.configs.follow)
        services.start("decision feed", plane.signals.feed.follow)
        services.start("ledger", plane.ledger.follow)
        services.start("job board", plane.jobs.board.refresh)
        services.start("job board reader", plane.jobs.board.listen)
        _start_consumers(services, plane, database)
        _start_pipeline(services, plane, market, settings)
        services.start("directory", plane.gate.directory.follow)
        services.start("SSH setups", plane.ssh.setups.follow)
        services.start("SSH links", plane.ssh.links.follow)
        services.start("registry", plane.instances.registry.follow)
        _start_reconciler(services, plane, settings)
        first_user = partial(_add_first_user, plane, reveal(settings.admin_password))
        try:
            await first_user()
        except Unavailable:
            services.start("first user", first_user)
        yield plane


def _gate(settings: Settings, roster: Roster, views: Views, cli_token: str) -> Gate:
    return Gate(
        roster=roster,
        directory=Directory(views.log),
        views=views,
        public_url=settings.public_url or "",
        status_token=reveal(settings.status_token),
        admin_tokens=(reveal(settings.admin_token), cli_token),
        ingest_token=reveal(settings.ingest_token),
        lens_scopes=_lens_scopes(settings),
        internal_networks=settings.internal_networks,
        trusted_proxies=settings.trusted_proxies,
    )


def _lens_scopes(settings: Settings) -> LensScopes:
    if settings.auth_mode == "none":
        return any_token
    if settings.auth_mode == "psk":
        return shared_tokens(
            {
                Scope.LENS_SUBMIT: reveal(settings.auth_token_submit),
                Scope.LENS_READ: reveal(settings.auth_token_read),
                Scope.LENS_ADMIN: reveal(settings.auth_token_admin),
            }
        )
    url, pem = settings.auth_jwt_jwks_url, settings.auth_jwt_public_key
    return Identity(
        KeySet(url) if url else PublicKey(pem or ""),
        settings.auth_jwt_issuer,
        settings.auth_jwt_audience,
        settings.auth_jwt_scope_claim,
    ).scopes


def _signal_desk(settings: Settings, views: Views) -> SignalDesk:
    prompts = Prompts(settings.prompt_dir)
    urls = {provider: getattr(settings, f"{name}_base_url") for name, provider in PROVIDERS.items()}
    per_second = settings.rate_limit_per_min / 60 if settings.rate_limit_enabled else 0
    return SignalDesk(
        history=History(views.log, SIGNALS, state.SignalState(), state.evolve),
        configs=ModelConfigs(views.log),
        feed=Feed(views),
        models=Models({provider: url for provider, url in urls.items() if url}, prompts),
        prompts=prompts,
        rate=RateLimit(per_second, settings.rate_limit_burst),
    )


def _instance_desk(settings: Settings, log: Log) -> InstanceDesk:
    first, last = settings.k8s_nodeport_range
    desk = partial(InstanceDesk, Registry(log), ports=range(first, last + 1))
    if settings.orchestrator == "local":
        folder = DataFolder(settings.data_dir).instances
        return desk(Local(folder, settings.local_command), vnc_host=None)
    host = settings.k8s_node_host
    cluster = Kubernetes(settings.k8s_namespace, settings.k8s_image or "")
    return desk(cluster, vnc_host=f"[{host}]" if ":" in host else host)


async def _add_first_user(plane: Plane, password: str) -> None:
    if not (await plane.gate.directory.users()).last_id:
        protected = await plane.logins.passwords.protect(password)
        await plane.commands.execute(
            plane.gate.directory, USERS, lambda users: access.add_first(users, protected)
        )


def _start_reconciler(services: Services, plane: Plane, settings: Settings) -> None:
    reconciler = Reconciler(
        log=plane.log,
        commands=plane.commands,
        registry=plane.instances.registry,
        roster=plane.roster,
        sealer=plane.sealer,
        orchestrator=plane.instances.orchestrator,
        ssh=plane.ssh,
        public_url=plane.gate.public_url,
    )
    services.start("reconciler", reconciler.run)
    services.start("orchestrator watch", reconciler.watch)

    upkeep = Upkeep(settings.ssh_check_seconds, settings.ssh_tunnels)
    owner = Owner(plane.ssh, plane.instances.registry, upkeep, reconciler.deliver_keys)
    services.start("SSH owner", owner.run)
    services.start("SSH audit retention", owner.purge_daily)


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
        projector = Projector(projection, database, plane.log, metrics, plane.views.committed[name])
        services.start(f"{name} projector", projector.run)

    watchdog = Watchdog(plane.log, plane.roster, plane.views, plane.commands, plane.stale_after)
    services.start("watchdog", watchdog.follow)
    services.start("watchdog sweep", watchdog.sweep)
    services.start("watchdog vigil", watchdog.vigil.keep)


def _start_pipeline(services: Services, plane: Plane, market: Market, settings: Settings) -> None:
    pipeline = Pipeline(
        commands=plane.commands,
        signals=plane.signals.history,
        configs=plane.signals.configs,
        sealer=plane.sealer,
        market=market,
        models=plane.signals.models,
        with_baseline=settings.baseline_model,
        calls_at_once=settings.model_concurrency,
        guards=Guards(settings.signal_max_age_seconds, settings.signal_max_drift_bps),
        retries=Retries(
            settings.retry_max,
            settings.retry_base_delay_ms / 1000,
            settings.retry_max_delay_ms / 1000,
        ),
        metrics=PipelineMetrics(plane.metrics.registry),
    )
    services.start("model libraries", pipeline.prepare_models)
    for reactor in pipeline.reactors():
        services.start(f"{reactor.name} reactor", partial(reactor.run, plane.log))


class _Closable(Protocol):
    async def close(self) -> None: ...


async def _close(services: Services, *parts: _Closable) -> None:
    """Bounded, because either server may be frozen."""
    await services.stop()
    for part in parts:
        await asyncio.wait([asyncio.ensure_future(part.close())], timeout=1)
