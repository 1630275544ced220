"""Pruning: when an admin asks, and with a retention, by itself."""

import math
import shutil
from collections.abc import AsyncIterator
from datetime import timedelta
from pathlib import Path

from ...consumers.retention import Retention
from ...core.log.selection import Selection
from ...core.projecting.pruner import Pruner
from ...core.projecting.views import Views
from ...events.accounts import STATES
from ...events.fleet import bot_subject
from ...events.jobs import JOBS
from ...events.signals.pipeline import SIGNALS
from ...http.routes.retention import routes
from ...projections.accounts.registry import AccountRegistry
from ...projections.fleet.registry import BotRegistry
from ...projections.signals.dead_letters import with_open_letters
from ...rules.retention.reports import ReplacedReports
from ...rules.retention.signals import FinishedSignals
from ...rules.retention.states import ReplacedStates
from ..domain import Domain, Process
from ..embedded.space import Folders

JOBS_AT_ONCE = 200_000


def pruner(
    views: Views, accounts: AccountRegistry, bots: BotRegistry, postgres: Path | None
) -> Pruner:
    """`postgres` is the database's folder, if it is embedded."""
    log = views.log

    async def states() -> AsyncIterator[Selection]:
        for registry in (accounts, bots):
            await registry.catch_up()
        yield ReplacedStates(accounts.ticker_ids(lambda bot: bots.known(bot_subject(bot))[0].life))

    async def reports() -> AsyncIterator[Selection]:
        info = await log.connection.api(f"STREAM.INFO.{JOBS.name}")
        parts = math.ceil(info["state"].get("num_subjects", 0) / JOBS_AT_ONCE)
        for part in range(parts):
            yield ReplacedReports(part, parts)

    async def signals() -> AsyncIterator[Selection]:
        yield FinishedSignals(await with_open_letters(log))

    def free() -> float:
        return shutil.disk_usage(postgres).free if postgres else math.inf

    return Pruner(views, {STATES: states, JOBS: reports, SIGNALS: signals}, free)


def _add_pruner(process: Process) -> None:
    registries = process[AccountRegistry], process[BotRegistry]
    process.add(pruner(process.views, *registries, process[Folders].postgres))


def work(process: Process) -> None:
    if not (days := process.settings.retention_days):
        return
    if process.role == "worker":
        process.follow("ledger", AccountRegistry(process.log))
        _add_pruner(process)
    retention = Retention(process[Pruner], timedelta(days=days))
    process.start_under_lease("retention", {"retention": retention.run})


DOMAIN = Domain(routes=[routes], serve=_add_pruner, work=work)
