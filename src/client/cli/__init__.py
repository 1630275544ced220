"""The commands for a bot's machine. They use argparse, since typer would add 15 MB to the client.

Each module adds its own parser, whose `main` takes the options and returns the exit status.
"""

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from typing import NoReturn

from . import connect


def parser() -> ArgumentParser:
    root = ArgumentParser(prog="botplane", description="Connect a bot to botplane.")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    connect.add_to(commands)
    return root


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    options = parser().parse_args(arguments)
    sys.exit(options.main(options))
