"""`botplane prune`."""

from typing import Annotated, Any

import typer

from .options import AsJson, DataDir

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
    from .server import connect

    with connect(data_dir, demo_may_stand_in=False) as server:
        body = {"before": before, "dry_run": dry_run}
        summary = server.checked(server.http.post("/api/v1/prune", json=body, timeout=None)).json()
    (print_json if as_json else _report)(summary)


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
