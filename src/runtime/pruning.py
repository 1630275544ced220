"""`botplane prune` with no botplane running. It runs what a prune needs, and nothing that acts."""

from datetime import UTC, datetime
from typing import Any

from prometheus_client import CollectorRegistry

from ..core.errors import Invalid
from ..core.log import inputs
from ..core.projecting.projector import Projector, ProjectorMetrics
from ..core.projecting.pruner import Summary
from ..core.projecting.vacuum import Vacuum
from ..core.projecting.views import Views
from ..projections.accounts.registry import AccountRegistry
from ..projections.fleet.registry import BotRegistry
from ..rules.retention.requests import PruneRequest
from .domains import PROJECTIONS
from .domains.retention import PRUNED, free_under, pruner
from .errors import CannotRun
from .folder import DataFolder
from .offline import offline
from .services import Services
from .settings import Settings


async def prune_offline(settings: Settings, asked: dict[str, Any]) -> Summary:
    try:
        request = inputs.validate(PruneRequest, asked)
    except Invalid as invalid:
        raise CannotRun(str(invalid)) from None
    folder = DataFolder.of(settings)
    async with offline(settings, postgres_may_fail=True) as opened:  # as on a full disk
        log, services, vacuum = opened.log, Services(), None
        try:
            accounts, bots = AccountRegistry(log), BotRegistry(log)
            services.start("ledger", accounts.follow)
            services.start("roster", bots.follow)
            if (database := opened.database) and not request.dry_run:
                views = Views(database, log, [p for p in PROJECTIONS if p.stream in PRUNED])
                metrics = ProjectorMetrics(CollectorRegistry())
                for name, projection in views.projections.items():
                    projector = Projector(projection, database, log, metrics, views.committed[name])
                    services.start(f"{name} projector", projector.run)
                postgres = None if settings.database_url else folder.postgres
                vacuum = Vacuum(views, database, free_under(postgres))
            free = free_under(None if settings.nats_url else folder.log)
            summary = await pruner(log, accounts, bots, vacuum, free).prune(
                request.cutoff(datetime.now(UTC)), dry_run=request.dry_run
            )
        finally:
            await services.stop()
    if opened.postgres_failure and not request.dry_run:
        summary.warn(opened.postgres_failure)
    return summary
