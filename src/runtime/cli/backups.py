"""`botplane backup` and `botplane restore`."""

from pathlib import Path
from typing import Annotated

import typer

from .options import DataDir
from .running import run_to_end

app = typer.Typer()


@app.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to write.")],
    data_dir: DataDir = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Save the log to one file, while serving or stopped."""
    from ..backup.display import showing
    from ..backup.saving import save
    from ..settings import Settings

    settings = Settings.load(data_dir=data_dir)
    with showing() as display:
        summary = run_to_end(save(file, settings, display, replace=force), "No backup was made")
    print(summary)


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file that `botplane backup` wrote.")],
    data_dir: DataDir = None,
) -> None:
    """Fill an empty log from a backup, with botplane stopped."""
    from ..backup.display import showing
    from ..backup.restoring import restore
    from ..settings import Settings

    settings = Settings.load(data_dir=data_dir)
    with showing() as display:
        summary = run_to_end(restore(file, settings, display), "Run the restore again")
    print(summary)
