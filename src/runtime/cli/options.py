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
