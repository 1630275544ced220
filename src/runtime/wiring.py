"""The one place where the parts are put together."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import Literal, Protocol

from prometheus_client import CollectorRegistry, ProcessCollector

from ..adapters.identity import Identity, KeySet, PublicKey
from ..adapters.instances.absent import Absent
from ..adapters.instances.kubernetes import Kubernetes
from ..adapters.instances.local import Local
from ..adapters.market import Market
from ..adapters.models import Models, Prompts
from ..adapters.passwords import Passwords
from ..commands import access
from ..commands.runner import Commands
from ..commands.ssh import SshDesk
from ..consumers.lease import Leases
from ..consumers.replay import Replays
from ..events.access import USERS
from ..events.catalog import STREAMS
from ..events.errors import LogUnavailable, Unavailable
from ..events.log import Log
from ..events.remote import COMMANDS
from ..events.sealing import Sealer
from ..events.shelf import SHELF
from ..events.signals.models import PROVIDERS
from ..events.signals.pipeline import SIGNALS
from ..http.credentials import Gate, LensScopes, Scope, any_token, shared_tokens
from ..http.logins import Logins
from ..http.metrics import HttpMetrics
from ..http.plane import InstanceDesk, JobDesk, Plane, RemoteDesk, SignalDesk
from ..http.quotas import Quota, Tally
from ..projections.access import Directory
from ..projections.accounts.ledger import Ledger
from ..projections.catalog import PROJECTIONS
from ..projections.database import Database, DatabaseRefused, DatabaseUnavailable
from ..projections.fleet.roster import Roster
from ..projections.history import History
from ..projections.incidents.docket import Dockets
from ..projections.instances.registry import Registry
from ..projections.jobs.board import Board
from ..projections.remote import state as remote_state
from ..projections.remote.mailboxes import Mailboxes
from ..projections.signals import state
from ..projections.signals.configs import ModelConfigs
from ..projections.signals.feed import Feed
from ..projections.ssh.links import Links
from ..projections.ssh.setups import Setups
from ..projections.views import Views
from . import broker, duties, keys
from .errors import CannotRun
from .folder import DataFolder
from .services import Services
from .settings import Settings, reveal

Role = Literal["api", "worker", "up"]

_CLUSTER_SECONDS = 60


@asynccontextmanager
async def assemble(
    settings: Settings, *, role: Role = "up", cli_token: str = "", alone: bool = False
) -> AsyncIterator[Plane]:
    """A running botplane, short of its HTTP listener. `settings` has both URLs and every token.

    `alone` promises that no other process shares the log, which spares leases and shared counts.
    """
    async with AsyncExitStack() as stack:
        log = await stack.enter_async_context(opened_log(settings))
        registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        database = Database(reveal(settings.database_url), registry)
        views = Views(database, log, PROJECTIONS)
        stack.push_async_callback(_close, database)
        await _check_database(views)
        sealer = Sealer(reveal(settings.secret_key))

        roster, commands, replays = Roster(log), Commands(log), Replays(database, log)
        tally = None if alone else Tally(log, commands)
        plane = Plane(
            log=log,
            views=views,
            commands=commands,
            roster=roster,
            remote=RemoteDesk(
                History(log, COMMANDS, remote_state.CommandState(), remote_state.evolve),
                Mailboxes(log),
            ),
            dockets=Dockets(log),
            signals=_signal_desk(settings, views, tally),
            ledger=Ledger(log),
            jobs=_job_desk(settings, views, tally),
            keepalive_seconds=settings.keepalive_seconds,
            replays=replays,
            sealer=sealer,
            instances=_instance_desk(settings, log, role),
            ssh=SshDesk(
                commands,
                views,
                sealer,
                Setups(log),
                Links(log),
                settings.ssh_pod_port,
                settings.ssh_audit_retention_days,
            ),
            logins=Logins(Passwords(sealer), tally),
            gate=_gate(settings, roster, views, cli_token),
            metrics=HttpMetrics(registry),
            stale_after=timedelta(seconds=settings.stale_after_seconds),
            demo=settings.demo,
        )
        market = Market(settings.hyperliquid_base_url, settings.feature_profile)
        services = Services(registry)
        stack.push_async_callback(plane.instances.orchestrator.close)
        stack.push_async_callback(_close, replays, market, plane.signals.models)
        stack.push_async_callback(services.stop)

        duties.follow_log(services, plane)
        if role != "worker":
            duties.serve(services, plane)
        if role != "api":
            leases = None if alone else Leases(log, registry)
            duties.Worker(services, plane, settings, leases).start(database, market)
        first_user = partial(_add_first_user, plane, reveal(settings.admin_password))
        try:
            await first_user()
        except Unavailable:
            services.start("first user", first_user)
        yield plane


@asynccontextmanager
async def opened_log(settings: Settings) -> AsyncIterator[Log]:
    """We cannot start without the log, nor with a sealing key that is not its own."""
    log = Log(
        broker.urls(settings),
        (*STREAMS, SHELF),
        replicas=settings.stream_replicas,
        security=broker.security(settings),
    )
    try:
        try:
            await log.connect(patience=_CLUSTER_SECONDS)
            await keys.require_fit(log, Sealer(reveal(settings.secret_key)))
        except LogUnavailable as error:
            raise CannotRun(f"Cannot use NATS (BOTPLANE_NATS_URL): {error.reason}") from None
        yield log
    finally:
        await _close(log)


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


def _signal_desk(settings: Settings, views: Views, tally: Tally | None) -> SignalDesk:
    prompts = Prompts(settings.prompt_dir)
    urls = {provider: getattr(settings, f"{name}_base_url") for name, provider in PROVIDERS.items()}
    per_second = settings.rate_limit_per_min / 60 if settings.rate_limit_enabled else 0
    return SignalDesk(
        history=History(views.log, SIGNALS, state.SignalState(), state.evolve),
        configs=ModelConfigs(views.log),
        feed=Feed(views),
        models=Models({provider: url for provider, url in urls.items() if url}, prompts),
        prompts=prompts,
        rate=Quota("signals", per_second, settings.rate_limit_burst, tally),
    )


def _job_desk(settings: Settings, views: Views, tally: Tally | None) -> JobDesk:
    rate = Quota("snapshots", settings.status_snapshot_rps, settings.status_snapshot_burst, tally)
    return JobDesk(
        Board(views, settings.worker_slots), rate, settings.status_streams_per_address, tally
    )


def _instance_desk(settings: Settings, log: Log, role: Role) -> InstanceDesk:
    first, last = settings.k8s_nodeport_range
    desk = partial(InstanceDesk, Registry(log), ports=range(first, last + 1))
    if settings.orchestrator == "local":
        folder = DataFolder(settings.data_dir).instances
        return desk(
            Local(folder, settings.local_command) if role == "up" else Absent(), vnc_host=None
        )
    host = settings.k8s_node_host
    cluster = Kubernetes(settings.k8s_namespace, settings.k8s_image or "")
    return desk(cluster, vnc_host=f"[{host}]" if ":" in host else host)


async def _add_first_user(plane: Plane, password: str) -> None:
    if not (await plane.gate.directory.users()).last_id:
        protected = await plane.logins.passwords.protect(password)
        await plane.commands.execute(
            plane.gate.directory, USERS, lambda users: access.add_first(users, protected)
        )
        await keys.require_fit(plane.log, plane.sealer)  # another process may have been first


async def _check_database(views: Views) -> None:
    """One that is merely away can come later."""
    with suppress(DatabaseUnavailable):
        try:
            await views.check_rights()
        except DatabaseRefused as error:
            raise CannotRun(
                f"Cannot use Postgres (BOTPLANE_DATABASE_URL): {error.reason}"
            ) from None


class _Closable(Protocol):
    async def close(self) -> None: ...


async def _close(*parts: _Closable) -> None:
    """Bounded, because either server may be frozen."""
    for part in parts:
        await asyncio.wait([asyncio.ensure_future(part.close())], timeout=1)
