"""Pruning: when an admin asks, and with a retention, by itself."""

import math
import shutil
from collections.abc import AsyncIterator
from datetime import timedelta
from pathlib import Path

from ...consumers.retention import Retention
from ...core.errors import Unavailable
from ...core.log.log import Log
from ...core.log.removing import Free
from ...core.log.selection import Selection
from ...core.projecting.database import Database
from ...core.projecting.memory import Follower
from ...core.projecting.pruner import Pruner
from ...core.projecting.vacuum import Vacuum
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

PRUNED = (STATES, JOBS, SIGNALS)
JOBS_AT_ONCE = 200_000


def pruner(
    log: Log, accounts: AccountRegistry, bots: BotRegistry, vacuum: Vacuum | None, free: Free
) -> Pruner:
    async def states() -> AsyncIterator[Selection]:
        for registry in (accounts, bots):
            await _catch_up(registry)
        await log.require_whole(accounts.stream)  # or a lost ticker would pass for a deleted one
        yield ReplacedStates(accounts.ticker_ids(lambda bot: bots.known(bot_subject(bot))[0].life))

    async def reports() -> AsyncIterator[Selection]:
        info = await log.connection.api(f"STREAM.INFO.{JOBS.name}")
        parts = math.ceil(info["state"].get("num_subjects", 0) / JOBS_AT_ONCE)
        for part in range(parts):
            yield ReplacedReports(part, parts)

    async def signals() -> AsyncIterator[Selection]:
        yield FinishedSignals(await with_open_letters(log))

    return Pruner(log, {STATES: states, JOBS: reports, SIGNALS: signals}, vacuum, free)


def free_under(folder: Path | None) -> Free:
    """An outside server has no folder, and does not tell how full its disk is."""
    return lambda: shutil.disk_usage(folder).free if folder else math.inf


async def _catch_up(follower: Follower) -> None:
    """However long that takes just after a start."""
    while True:
        position = follower.position
        try:
            return await follower.catch_up()
        except Unavailable:
            if follower.position == position:
                raise


def _add_pruner(process: Process) -> None:
    folders, registries = process[Folders], (process[AccountRegistry], process[BotRegistry])
    vacuum = Vacuum(process.views, process[Database], free_under(folders.postgres))
    process.add(pruner(process.log, *registries, vacuum, free_under(folders.log)))


def work(process: Process) -> None:
    if not (days := process.settings.retention_days):
        return
    if process.role == "worker":
        process.follow("ledger", AccountRegistry(process.log))
        _add_pruner(process)
    retention = Retention(process[Pruner], timedelta(days=days))
    process.start_under_lease("retention", {"retention": retention.run})


DOMAIN = Domain(routes=[routes], serve=_add_pruner, work=work)
