"""The background work of each role. docs/cluster.md says how each piece fails over."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from ..adapters.instances.absent import Absent
from ..adapters.market import Market
from ..adapters.notifications import Target
from ..commands.alerts import Policy
from ..commands.signals.pipeline import Guards, Retries
from ..consumers import reconciler
from ..consumers.incidents.messenger import Messenger, deliveries_counter
from ..consumers.incidents.sentinel import Sentinel
from ..consumers.lease import Leases
from ..consumers.projector import Projector, ProjectorMetrics
from ..consumers.signals.metrics import PipelineMetrics
from ..consumers.signals.pipeline import Pipeline
from ..consumers.ssh.link import Upkeep
from ..consumers.ssh.owner import Owner
from ..consumers.watchdog import Watchdog
from ..events.signals.pipeline import ENRICH
from ..http.plane import Plane
from ..projections.database import Database
from ..projections.signals.letters import OpenLetters
from .services import Services, Work
from .settings import Settings

_STEADY_WINDOWS = 6


def follow_log(services: Services, plane: Plane) -> None:
    """What every process keeps in memory."""
    services.start("log", plane.log.stay_connected)
    services.start("warm-up", plane.views.warm_up)
    services.start("roster", plane.roster.follow)
    services.start("directory", plane.gate.directory.follow)
    services.start("model configurations", plane.signals.configs.follow)
    services.start("registry", plane.instances.registry.follow)
    services.start("SSH setups", plane.ssh.setups.follow)
    services.start("SSH links", plane.ssh.links.follow)
    services.start("docket", plane.dockets.follow)


def serve(services: Services, plane: Plane) -> None:
    """What only the routes need."""
    services.start("decision feed", plane.signals.feed.follow)
    services.start("ledger", plane.ledger.follow)
    services.start("mailboxes", plane.remote.mailboxes.follow)
    services.start("job board", plane.jobs.board.refresh)
    services.start("job board reader", plane.jobs.board.listen)


@dataclass(frozen=True)
class Worker:
    services: Services
    plane: Plane
    settings: Settings
    leases: Leases | None
    """None if no other process shares the log."""

    def start(self, database: Database, market: Market) -> None:
        self._project(database)
        self._watch_heartbeats()
        self._judge_signals(market)
        self._run_instances()
        self._raise_alarms()

    def _alone(self, lease: str, works: Mapping[str, Work]) -> None:
        """Work that only the holder of `lease` does."""
        together = partial(self.services.run, works)
        held = partial(self.leases.hold, lease, together) if self.leases else together
        self.services.start(f"{lease} lease", held)

    def _project(self, database: Database) -> None:
        plane, metrics = self.plane, ProjectorMetrics(self.plane.metrics.registry)
        for name, projection in plane.views.projections.items():
            committed = plane.views.committed[name]
            projector = Projector(projection, database, plane.log, metrics, committed)
            self.services.start(f"{name} projector", projector.run)

    def _watch_heartbeats(self) -> None:
        plane = self.plane
        watchdog = Watchdog(plane.log, plane.roster, plane.views, plane.commands, plane.stale_after)
        self.services.start("watchdog", watchdog.follow)
        self.services.start("watchdog sweep", watchdog.sweep)
        self.services.start("watchdog vigil", watchdog.vigil.keep)

    def _judge_signals(self, market: Market) -> None:
        plane, settings = self.plane, self.settings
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
        self.services.start("model libraries", pipeline.prepare_models)
        for reactor in pipeline.reactors():
            name, react = f"{reactor.name} reactor", partial(reactor.run, plane.log)
            if reactor.name == ENRICH:  # one budget and one cache for the exchange
                self._alone("market", {name: react})
            else:
                self.services.start(name, react)

    def _run_instances(self) -> None:
        plane, desk = self.plane, self.plane.instances
        orchestrated = not isinstance(desk.orchestrator, Absent)
        if orchestrated:
            worker = reconciler.Reconciler(
                log=plane.log,
                commands=plane.commands,
                registry=desk.registry,
                roster=plane.roster,
                sealer=plane.sealer,
                orchestrator=desk.orchestrator,
                ssh=plane.ssh,
                public_url=plane.gate.public_url,
            )
            works = {
                "reconciler": worker.run,
                "orchestrator watch": worker.watch,
                "key delivery": worker.answer,
            }
            self._alone("instances", works)

        async def deliver_keys(instance_id: int) -> None:
            if orchestrated:
                await reconciler.deliver_keys(plane.log, instance_id)

        upkeep = Upkeep(self.settings.ssh_check_seconds, self.settings.ssh_tunnels)
        owner = Owner(plane.ssh, desk.registry, upkeep, deliver_keys)
        self.services.start("SSH owner", owner.run)
        self.services.start("SSH audit retention", owner.purge_daily)

    def _raise_alarms(self) -> None:
        plane, settings = self.plane, self.settings
        window = timedelta(seconds=settings.alert_group_seconds)
        self.services.start("dead letters", (letters := OpenLetters(plane.log)).follow)
        sentinel = Sentinel(
            log=plane.log,
            commands=plane.commands,
            dockets=plane.dockets,
            roster=plane.roster,
            registry=plane.instances.registry,
            ssh=plane.ssh,
            letters=letters,
            stale_after=plane.stale_after,
            steady_after=window * _STEADY_WINDOWS,
        )
        works: dict[str, Work] = {"sentinel": sentinel.run}
        if targets := {each.name: each for each in Target.all(settings.alert_urls)}:
            remind_after = timedelta(seconds=settings.alert_remind_seconds)
            messenger = Messenger(
                log=plane.log,
                commands=plane.commands,
                dockets=plane.dockets,
                roster=plane.roster,
                targets=targets,
                policy=Policy(list(targets), window, remind_after, plane.gate.public_url),
                deliveries=deliveries_counter(plane.metrics.registry),
            )
            works |= {"alerts": messenger.compose, "orphaned alerts": messenger.drop_orphans}
            works |= {f"alerts to {name}": partial(messenger.deliver, name) for name in targets}
        self._alone("incidents", works)
