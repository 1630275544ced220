"""`botplane check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .options import AsJson, DataDir
from .running import run_to_end

if TYPE_CHECKING:
    from ..settings import Settings

app = typer.Typer()

_WAY_OUT = """
Keep postgres/, and take one of these ways out:
- If this is the wrong log/, stop botplane and put the right one back.
- To restore a backup, stop botplane, move log/ away, and run `botplane restore FILE`.
- To go on without what is lost, run `botplane check --accept-loss`. That revokes again what the
  tables show as revoked, and then rebuilds them from the log."""


@app.command()
def check(
    data_dir: DataDir = None,
    accept_loss: Annotated[
        bool, typer.Option("--accept-loss", help="Go on without what the log has lost.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Read the whole log, while serving or stopped. Exits 1 if it has lost something."""
    from .output import print_json

    result = _ask(data_dir, accept_loss)
    (print_json if as_json else _show_accepted if accept_loss else _show_report)(result)
    raise typer.Exit(0 if accept_loss or result["whole"] else 1)


def _ask(data_dir: Path | None, accept: bool) -> Any:
    from ..settings import Settings
    from .server import connect, is_serving

    if not is_serving(settings := Settings.load(data_dir=data_dir)):
        return run_to_end(_offline(settings, accept), "Run it again")
    with connect(data_dir, demo_may_stand_in=False) as server:
        return server.post("/api/v1/log/accept-loss" if accept else "/api/v1/log/check")


async def _offline(settings: "Settings", accept: bool) -> Any:
    from ...consumers.integrity.accepting import Acceptor
    from ...projections.integrity import report
    from ..offline import offline

    async with offline(settings) as opened:
        if not accept:
            found = await report.check(opened.inspector)
            await opened.inspector.save_marks()  # for a backup to go by
            return found.model_dump(mode="json")
        accepted = await Acceptor(opened.log, opened.inspector, opened.sealer).accept()
        return {"accepted": [each.model_dump(mode="json") for each in accepted]}


def _show_report(report: dict[str, Any]) -> None:
    from .output import cell, console, print_table

    show = console().print
    for damaged in report["damaged"]:
        show(cell(damaged["problem"][0].upper() + damaged["problem"][1:], "red"))
        if not (known := sum(damaged["remembered"].values())):
            show("The tables know nothing of it.\n")
            continue
        types = ", ".join(f"{count} {kind}" for kind, count in damaged["remembered"].items())
        show(cell(f"The tables show {known} of {damaged['count']}: {types}"))
        rows = [(e["seq"], e["time"], e["type"], _about(e)) for e in damaged["events"]]
        print_table(("seq", "time", "type", "about"), rows)
        show()
    if not report["compared_with_tables"]:
        show(cell("Postgres is away, so the log was not compared with the tables.", "yellow"))
    if report["whole"]:
        show(cell(f"The log is whole: all {report['streams']} lasting streams were read.", "green"))
    else:
        print(_WAY_OUT.strip())


def _about(event: dict[str, Any]) -> str:
    ids = (
        f"{name} {value}"
        for name, value in event["data"].items()
        if name.endswith(("_id", "_type", "username")) and value
    )
    return ", ".join(ids) or event["subject"]


def _show_accepted(result: dict[str, Any]) -> None:
    from .output import cell, console

    show = console().print
    if not result["accepted"]:
        show(cell("The log is whole: there is nothing to accept.", "green"))
    for each in result["accepted"]:
        show(cell(f"The {each['stream']} stream goes on without {each['sequences']}."))
        for heading, lines in (("Done again", each["revoked"]), ("To review", each["review"])):
            if lines:
                show(cell(f"  {heading}:", "yellow"))
            for line in lines:
                show(cell(f"    {line}"))
