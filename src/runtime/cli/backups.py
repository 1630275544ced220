"""`botplane backup` and `botplane restore`."""

from collections.abc import Coroutine
from pathlib import Path
from typing import Annotated

import typer

from ..errors import CannotRun
from .options import DataDir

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
        summary = _run(save(file, settings, display, replace=force), "No backup was made")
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
        summary = _run(restore(file, settings, display), "Run the restore again")
    print(summary)


def _run(work: Coroutine[None, None, str], if_interrupted: str) -> str:
    """A signal cancels the work, so that it tidies up."""
    import asyncio
    import signal

    from .. import logs

    async def until_signalled() -> str:
        task = asyncio.create_task(work)
        for signum in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signum, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            raise CannotRun(f"Interrupted. {if_interrupted}") from None

    logs.configure("error", "console")
    return asyncio.run(until_signalled())
