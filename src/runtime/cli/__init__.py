"""The command line. Each subcommand imports what it needs when it runs, so help is instant."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from ..errors import CannotRun
from . import alerts, backups, check, client, delete, pruning, roles, send, users
from .options import AsJson, DataDir

app = typer.Typer(
    help="A control plane for fleets of trading bots and AI agents.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

app.add_typer(roles.app)
app.add_typer(backups.app)
app.add_typer(pruning.app)
app.add_typer(check.app)
app.add_typer(send.app)
app.add_typer(delete.app)
app.add_typer(client.app)
app.add_typer(users.app, name="user")
app.add_typer(alerts.app, name="alerts")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"botplane {version('botplane')}")
        raise typer.Exit


@app.callback()
def options(
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    pass


@app.command()
def credentials(
    data_dir: DataDir = None,
    as_json: AsJson = False,
    env: Annotated[bool, typer.Option("--env", help="Print exports, for a shell's eval.")] = False,
) -> None:
    """Show the addresses and tokens that clients need."""
    from . import show

    show.credentials(data_dir, as_json=as_json, as_exports=env)


@app.command()
def status(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show readiness, the fleet's counts and the projections. Exits 1 unless all is well."""
    from . import show
    from .server import connect

    with connect(data_dir) as server:
        well = show.status(server, as_json=as_json)
    raise typer.Exit(0 if well else 1)


@app.command()
def bots(
    data_dir: DataDir = None,
    health: Annotated[
        str | None, typer.Option(help="failing, silent, never_seen, paused, healthy or stopped.")
    ] = None,
    state: Annotated[str | None, typer.Option(help="RUNNING, STOPPED or UNKNOWN.")] = None,
    degraded: Annotated[bool, typer.Option("--degraded", help="Only degraded bots.")] = False,
    search: Annotated[str | None, typer.Option(help="Part of the name or id.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the bots with their health, and the reasons for it."""
    from . import show
    from .server import connect

    filters = {"health": health, "state": state, "degraded": degraded or None, "q": search}
    with connect(data_dir) as server:
        show.bots(server, filters, as_json)


@app.command()
def log(
    data_dir: DataDir = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on as events come.")] = False,
    domain: Annotated[
        str | None, typer.Option(help="Such as fleet. Heartbeats are shown only if named here.")
    ] = None,
    bot: Annotated[str | None, typer.Option(help="Only this bot's events.")] = None,
    actor: Annotated[
        str | None, typer.Option(help="Only what this user, token or bot caused.")
    ] = None,
    limit: Annotated[int, typer.Option("--limit", "-n", min=1, max=1000)] = 50,
    rejected: Annotated[
        bool, typer.Option("--rejected", help="Show the messages that were rejected instead.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object a line.")] = False,
) -> None:
    """Show the latest events, oldest first."""
    from . import events
    from .server import connect

    if rejected and (follow or bot or actor):
        raise typer.BadParameter("--rejected goes with none of --follow, --bot and --actor")
    with connect(data_dir) as server:
        if rejected:
            events.rejected(server, domain, limit, as_json=as_json)
        else:
            events.show(server, domain, bot, limit, actor=actor, follow=follow, as_json=as_json)


@app.command()
def replay(
    projections: Annotated[list[str] | None, typer.Argument(help="Default: all.")] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Only compare. Exits 1 if the live tables differ.")
    ] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Rebuild projections from the log, while serving."""
    from . import replaying
    from .server import connect

    with connect(data_dir) as server:
        agree = replaying.replay(server, projections or [], verify=verify, as_json=as_json)
    raise typer.Exit(0 if agree else 1)


def main() -> None:
    try:
        app(prog_name="botplane")
    except CannotRun as error:
        sys.exit(f"botplane: {error}")
