"""The bounds on what bots and agents store: a rate for each, and a reserve of space."""

import math
from collections.abc import Callable

from prometheus_client import Gauge

from ...consumers.incidents.detector import Check, IncidentDetector
from ...consumers.storage.checks import ReportRateCheck, ReserveCheck
from ...consumers.storage.gate import ReportGate
from ...consumers.storage.relay import Relay
from ...core.log.limits import NatsLimits
from ...core.projecting.history import History
from ...core.reserve import Backlog, Reserve, Space, Store
from ...events.accounts import STATES
from ...events.jobs import JOBS
from ...events.signals.pipeline import SIGNALS
from ...http.quotas import ByteQuota, Quota
from ...http.storing import Admission
from ...http.submitting import Submissions
from ...projections.incidents.registry import IncidentRegistry
from ...projections.signals import state
from ...projections.signals.configs import ModelConfigs
from ...projections.storage.backlogs import SignalSizes, Unprojected
from ..domain import Domain, Process
from ..embedded.space import Disk, Folders
from ..services import Work

_DAY_SECONDS = 86_400


def build(process: Process) -> None:
    settings, folders = process.settings, process[Folders]
    sizes = SignalSizes(process.log, process[ModelConfigs], with_baseline=settings.baseline_model)
    store: Store = Disk(folders) if folders.log else NatsLimits(process.log)

    async def signals_to_come() -> int:
        return store.copies * await sizes.to_come()

    backlogs: list[Backlog] = [signals_to_come]
    if in_tables := store.copies - 1:
        backlogs += [Unprojected(process.views, s, in_tables) for s in (STATES, JOBS, SIGNALS)]
    reserve = process.add(Reserve(store, backlogs))
    quota = ByteQuota(*_rate(process), process.counters)
    process.add(sizes)
    admission = process.add(Admission(reserve, quota, process.metrics))
    per_second = settings.rate_limit_per_min / 60 if settings.rate_limit_enabled else 0
    rate = Quota("signals", per_second, settings.rate_limit_burst, process.counters)
    history = History(process.log, SIGNALS, state.SignalState(), state.evolve)
    process.add(Submissions(process.log, history, admission, sizes, rate))
    process.services.start("reserve", reserve.watch)
    _export(process, reserve)


def work(process: Process) -> None:
    def detect(check: Check) -> Work:
        return IncidentDetector(process.log, process.runner, process[IncidentRegistry], check).run

    relay = Relay(process.log, process[Admission].storing)
    works = {
        "report gate": ReportGate(process.log, process[Reserve], relay, *_rate(process)).run,
        "reserve check": detect(ReserveCheck(process[Reserve])),
        "report rate check": detect(ReportRateCheck(relay)),
    }
    process.start_under_lease("storage", works)


def _rate(process: Process) -> tuple[float, int]:
    settings = process.settings
    return settings.storage_bytes_per_day / _DAY_SECONDS, settings.storage_burst_bytes


def _export(process: Process, reserve: Reserve) -> None:
    def gauge(name: str, meaning: str, value: Callable[[], float]) -> None:
        Gauge(f"botplane_storage_{name}", meaning, registry=process.metrics).set_function(value)

    def of_space(value: Callable[[Space], float]) -> Callable[[], float]:
        return lambda: value(space) if (space := reserve.store.space()) else math.nan

    gauge("free_bytes", "Space that is left for the log", of_space(lambda space: space.free))
    gauge("reserve_bytes", "How much of it is kept", of_space(lambda space: space.reserve))
    gauge("full", "1 while states, reports and signals get 507", lambda: reserve.full)


DOMAIN = Domain(build=build, work=work)
