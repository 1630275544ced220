"""`botplane prune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .options import AsJson, DataDir
from .running import run_to_end

app = typer.Typer()


@app.command()
def prune(
    before: Annotated[
        str,
        typer.Option(
            metavar="TIME", help="A time such as 2026-01-31, an age such as 30d or 12h, or now."
        ),
    ],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Remove replaced states and reports, and finished signals, while serving or stopped."""
    from .output import print_json

    summary = _ask(data_dir, {"before": before, "dry_run": dry_run})
    (print_json if as_json else _report)(summary)


def _ask(data_dir: Path | None, body: dict[str, Any]) -> Any:
    from ..settings import Settings
    from .server import connect, is_serving

    if is_serving(settings := Settings.load(data_dir=data_dir)):
        with connect(data_dir, demo_may_stand_in=False) as server:
            return server.checked(server.http.post("/api/v1/prune", json=body, timeout=None)).json()

    from ..pruning import prune_offline

    return run_to_end(prune_offline(settings, body), "Run it again").model_dump(mode="json")


def _report(summary: dict[str, Any]) -> None:
    from rich.filesize import decimal

    from .output import print_table

    rows = [(s["domain"], f"{s['messages']:,}", decimal(s["bytes"])) for s in summary["streams"]]
    verb = "Would remove" if summary["dry_run"] else "Removed"
    print(f"{verb} from the log, of what was stored before {summary['before']}:")
    print_table(("stream", "messages", "size"), rows)
    if summary["table_bytes"] is not None:
        print(f"The tables shrank by {decimal(summary['table_bytes'])}.")
    if summary["warning"]:
        print(summary["warning"])
