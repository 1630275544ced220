"""`make bench`, or `make bench ARGS="rebuild ingest"` for some."""

import os
import platform
import sys
import tempfile
from pathlib import Path

from botplane.runtime import logs

from . import dashboard, fleet, growth, jobs, latency, process, rebuilds, signals

BENCHMARKS = {
    "rebuild": rebuilds.heartbeats,
    "rebuild-signals": rebuilds.signals,
    "ingest": fleet.ingest,
    "list": fleet.listing,
    "submit": signals.submit,
    "readable": latency.readable,
    "broadcast": latency.broadcast,
    "idle": process.idle,
    "start": process.start,
    "latency": signals.latency,
    "snapshot": jobs.snapshot,
    "audience": jobs.audience,
    "dashboard": dashboard.fleet_view,
    "growth": growth.growth,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"No benchmark is named {min(unknown)}. There are: {', '.join(BENCHMARKS)}")
    logs.configure("warning", "console")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | botplane | Baseline | Ratio |\n| --- | --- | --- | --- |", flush=True)
    for name in names or BENCHMARKS:
        with tempfile.TemporaryDirectory() as home:
            for figure in BENCHMARKS[name](Path(home)):
                print(figure, flush=True)


main(sys.argv[1:])
