"""Options that several subcommands take."""

from pathlib import Path
from typing import Annotated

import typer

DataDir = Annotated[
    Path | None,
    typer.Option(
        help="The data folder. Default: BOTPLANE_DATA_DIR, or your user data folder, "
        "or that of a running demo."
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def only(option: str, values: list[str] | None) -> str | None:
    """If the last were taken, the bots of the others would be left out without a word."""
    if values and len(values) > 1:
        raise typer.BadParameter("can be given only once", param_hint=f"--{option}")
    return values[0] if values else None
