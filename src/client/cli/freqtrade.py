"""`botplane connect freqtrade`."""

import asyncio
import logging
import math
import os
import signal
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path

from ..freqtrade.connector import ConnectedBot, Connector
from ..freqtrade.monitor import Patience
from ..freqtrade.settings import find_access
from .options import Commands

SUMMARY = "Heartbeat for a freqtrade, and carry out STOP, START, SAFE_MODE and FLATTEN."


def add_to(kinds: Commands) -> None:
    parser = kinds.add_parser(
        "freqtrade",
        help=SUMMARY,
        description=SUMMARY,
        epilog="It needs BOTPLANE_URL, and BOTPLANE_API_KEY or BOTPLANE_INGEST_TOKEN. It logs in "
        "to freqtrade with FREQTRADE__API_SERVER__USERNAME and FREQTRADE__API_SERVER__PASSWORD, "
        "or with those in its config file.",
        allow_abbrev=False,
    )
    parser.add_argument("--id", help="The bot's id. Default: BOTPLANE_BOT_ID.")
    parser.add_argument("--url", help="Of freqtrade's API. Default: as in its config file.")
    parser.add_argument(
        "-c",
        "--config",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="freqtrade's config file. Repeat it for more.",
    )
    for flag, default, meaning in (
        ("--down-after", Patience.down_after, "It is failing after so long with no answer."),
        ("--hung-after", Patience.hung_after, "It is failing if a pass of its loop takes longer."),
        ("--heartbeat-seconds", 10, "Between heartbeats."),
    ):
        told = f"{meaning} Default: {default}."
        parser.add_argument(flag, type=_seconds, default=default, metavar="SECONDS", help=told)
    parser.set_defaults(main=partial(_main, parser))


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError("must be a number of seconds above 0")


def _main(parser: ArgumentParser, options: Namespace) -> int:
    try:
        access = find_access(options.url, options.config, os.environ)
        bot = ConnectedBot(options.id, heartbeat_seconds=options.heartbeat_seconds)
    except ValueError as error:
        parser.error(str(error))
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for signum in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signum, lambda *_: bot.stop())
    patience = Patience(down_after=options.down_after, hung_after=options.hung_after)
    asyncio.run(Connector(bot, access, patience).run())
    return 0
