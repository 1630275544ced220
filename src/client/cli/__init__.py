"""The commands for a bot's machine. They use argparse, since typer would add 15 MB to the client.

Each module adds its own parser, whose `main` takes the options and returns the exit status.
"""

import sys
from argparse import Action, ArgumentParser
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

from . import connect, run

SERVER_COMMANDS = (
    *("alerts", "api", "backup", "bots", "check", "credentials", "delete", "log", "prune"),
    *("replay", "restore", "send", "status", "up", "user", "worker"),
)


class _Version(Action):
    def __call__(self, *_: object, **__: object) -> None:
        print(f"botplane-client {version('botplane-client')}")
        sys.exit()


def parser() -> ArgumentParser:
    root = ArgumentParser(prog="botplane", description="Connect a bot to botplane.")
    root.add_argument("--version", action=_Version, nargs=0, help="Show the version.")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)
    run.add_to(commands)
    connect.add_to(commands)
    return root


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] in SERVER_COMMANDS:
        sys.exit(
            f"botplane: `{arguments[0]}` is part of the server, and only the client is installed. "
            'Run it on the server, or pip install "git+URL" without #subdirectory=deploy/client'
        )
    options = parser().parse_args(arguments)
    sys.exit(options.main(options))
