"""`make chaos`"""

import argparse
import json
import logging
import shutil
import signal
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

from botplane.runtime import logs

from .faults import plan
from .rig import Rig
from .run import report, run


def main():
    parser = argparse.ArgumentParser(prog="make chaos", description="See docs/faults.md.")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--keep", action="store_true", help="keep the logs of a clean run too")
    options = parser.parse_args()
    logs.configure("critical", "console")
    logging.disable()  # the clients' libraries would complain of every fault
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    home = Path(tempfile.mkdtemp(prefix="botplane-chaos-"))
    print(f"Seed {options.seed}, in {home}", flush=True)
    with Rig(home) as rig:
        faults = plan(options.seed, options.faults)
        result = run(rig, faults, options.seed, lambda fault: print(fault, flush=True))
    print("", *report(result), sep="\n")
    if result.problems or options.keep:
        lines = (json.dumps(asdict(write)) + "\n" for write in result.record.writes)
        (home / "writes.jsonl").write_text("".join(lines))
        print(f"The stores, each process's output and the clients' record are in {home}")
    else:
        shutil.rmtree(home)
    sys.exit(bool(result.problems))


main()
