"""`botplane alerts`."""

import typer

from ..errors import CannotRun
from .options import AsJson, DataDir

app = typer.Typer(help="Check that alerts arrive.", no_args_is_help=True)


@app.command("test")
def send_test(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Send a message to every target. Exits 1 if any did not take it, or there is none."""
    from . import output
    from .server import connect

    with connect(data_dir) as server:
        answer = server.post("/api/v1/alerts/test")
    results = answer["results"]
    if as_json:
        output.print_json(answer)
    elif results:
        output.print_table(
            ("target", "result", "reason"),
            (
                (each["target"], "delivered" if each["delivered"] else "failed", each["reason"])
                for each in results
            ),
        )
    if not results:
        raise CannotRun("No target is configured: set BOTPLANE_ALERT_URLS, and restart the server")
    raise typer.Exit(0 if all(each["delivered"] for each in results) else 1)
