"""Noticing what the log has lost, and going on without it."""

import asyncio
from contextlib import suppress
from functools import partial

from prometheus_client import Gauge

from ...consumers.integrity.accepting import Acceptor
from ...consumers.integrity.remedies import REVOCATIONS
from ...consumers.integrity.samples import SampleRepairer
from ...core.errors import Unavailable
from ...core.log.log import Log
from ...core.projecting.database import Database
from ...core.projecting.evidence import Evidence
from ...core.waiting import first_of
from ...events.integrity import INTEGRITY
from ...http.routes.integrity import IntegrityContext, routes
from ...projections.integrity.inspector import Inspector
from ..domain import Domain, Process
from ..embedded.space import Folders
from ..marks_file import MarksFile

_REPAIR_SECONDS = 10


def inspect(log: Log, evidence: Evidence, folders: Folders) -> Inspector:
    """From here on, the log's readers and writers go by what the inspector finds."""
    file = MarksFile(folders.log) if folders.log else None
    log.integrity = inspector = Inspector(log, evidence, REVOCATIONS, file)
    return inspector


def build(process: Process) -> None:
    evidence = Evidence(process[Database], process.views.projections.values())
    inspector = process.add(inspect(process.log, evidence, process[Folders]))
    process.add(Acceptor(process.log, inspector, process.sealer))
    damaged = Gauge(
        "botplane_log_damaged", "Whether a stream has a loss", ["stream"], registry=process.metrics
    )
    for stream in process.log.streams:
        process.services.start(f"{stream.domain} inspection", partial(inspector.watch, stream))
        damaged.labels(stream.domain).set_function(partial(inspector.losses.__contains__, stream))
    process.services.start("marks", partial(inspector.keep_marks, writing=process.role != "api"))


def serve(process: Process) -> None:
    process.add(IntegrityContext(process[Acceptor].accept))


def work(process: Process) -> None:
    inspector = process[Inspector]
    samples = process.add(SampleRepairer(process.log, inspector))
    process.services.start("log scan", inspector.scan_large_streams)
    process.services.start("sample scan", samples.rewrite_unreadable)
    process.services.start("sample positions", samples.void_positions)
    if interval := process.settings.relaxed_sync:
        accepting = partial(process[Acceptor].accept_unsynced_tails, interval)
        process.services.start("unsynced tails", accepting)

    async def mark_ends() -> None:
        with suppress(Unavailable, TimeoutError):
            await asyncio.wait_for(inspector.mark_ends(), 1)

    process.on_exit.push_async_callback(mark_ends)


async def prepare(process: Process) -> None:
    if process.role == "up":
        await first_of(process[SampleRepairer].small_ones_done.wait(), seconds=_REPAIR_SECONDS)


DOMAIN = Domain(
    streams=[INTEGRITY], routes=[routes], build=build, serve=serve, work=work, prepare=prepare
)
