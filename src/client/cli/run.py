"""`botplane run`."""

import math
import os
from argparse import REMAINDER, ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from functools import partial
from typing import NoReturn

from .options import Commands

SUMMARY = "Run any program as a bot: heartbeat for it, report its failure, and obey STOP."
GRACE_VARIABLE, GRACE_SECONDS = "BOTPLANE_STOP_GRACE_SECONDS", 30.0


def add_to(commands: Commands) -> None:
    parser = commands.add_parser(
        "run",
        help=SUMMARY,
        description=SUMMARY,
        usage="%(prog)s --id ID [options] -- COMMAND...",
        epilog="It needs BOTPLANE_URL, and BOTPLANE_API_KEY or BOTPLANE_INGEST_TOKEN.",
        allow_abbrev=False,
    )
    parser.add_argument("--id", help="The bot's id. Default: BOTPLANE_BOT_ID.")
    parser.add_argument(
        "--grace",
        type=_seconds,
        metavar="SECONDS",
        help=f"From SIGTERM to SIGKILL. Default: {GRACE_VARIABLE}, or {GRACE_SECONDS:g}.",
    )
    parser.add_argument(
        "--heartbeat-seconds", type=_seconds, default=10, metavar="SECONDS", help="Default: 10."
    )
    parser.add_argument(
        "--job", action="store_true", help="It must finish within the grace of its schedule."
    )
    parser.add_argument(
        "--quiet", action="store_true", help="Print no warnings about reaching botplane."
    )
    parser.add_argument("command", nargs=REMAINDER, metavar="COMMAND", help="With its arguments.")
    parser.set_defaults(main=partial(_main, parser))


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError("must be a number of seconds")


def _main(parser: ArgumentParser, options: Namespace) -> NoReturn:
    command = options.command[1:] if options.command[:1] == ["--"] else options.command
    if not command:
        parser.error("name the program to run, after --")
    if os.name != "posix":
        parser.error("it needs Linux or another Unix")
    from ..running.reporting import run

    grace, warnings = options.grace, []
    if grace is None:
        try:
            grace = _seconds(os.environ.get(GRACE_VARIABLE) or str(GRACE_SECONDS))
        except ArgumentTypeError as error:
            grace = GRACE_SECONDS
            warnings.append(f"{GRACE_VARIABLE} {error}. It is taken to be {grace:g}")
    run(
        command,
        options.id,
        grace=grace,
        heartbeat_seconds=options.heartbeat_seconds,
        is_job=options.job,
        warnings=warnings,
        quiet=options.quiet,
    )
