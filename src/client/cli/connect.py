"""`botplane connect`, with a command for each kind of bot that it can speak for.

A kind does `kinds.add_parser(NAME).set_defaults(main=...)`, as `run` does with `commands`.
"""

from . import freqtrade
from .options import Commands

SUMMARY = "Speak for a bot that has an API, such as freqtrade."


def add_to(commands: Commands) -> None:
    parser = commands.add_parser("connect", help=SUMMARY, description=SUMMARY)
    kinds = parser.add_subparsers(title="kinds of bot", metavar="KIND", required=True)
    freqtrade.add_to(kinds)
