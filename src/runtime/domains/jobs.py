"""Jobs and orders."""

from ...events.jobs import JOBS
from ...http.quotas import Quota
from ...http.routes import jobs as routes
from ...http.routes.jobs.context import JobsContext
from ...projections.jobs import tables
from ...projections.jobs.publisher import SnapshotPublisher
from ..domain import Domain, Process


def serve(process: Process) -> None:
    settings, counters = process.settings, process.counters
    publisher = SnapshotPublisher(process.views, settings.worker_slots)
    rate = Quota(
        "snapshots", settings.status_snapshot_rps, settings.status_snapshot_burst, counters
    )
    process.add(JobsContext(publisher, rate, settings.status_streams_per_address, counters))
    process.services.start("job board", publisher.refresh)
    process.services.start("job board reader", publisher.listen)


DOMAIN = Domain(streams=[JOBS], projections=[tables.JOBS], routes=routes.MODULES, serve=serve)
