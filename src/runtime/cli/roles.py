"""The subcommands that run botplane: `up`, `api` and `worker`."""

import gc
from typing import Annotated, Any, Literal

import typer

from .options import DataDir

app = typer.Typer()

Host = Annotated[str | None, typer.Option(help="Where to listen. Default: 127.0.0.1.")]
Port = Annotated[int | None, typer.Option(help="The HTTP port. Default: 8000.")]


@app.command()
def up(
    data_dir: DataDir = None,
    host: Host = None,
    port: Port = None,
    nats_port: Annotated[int | None, typer.Option(help="The NATS port. Default: 4222.")] = None,
    demo: Annotated[
        bool, typer.Option("--demo", help="Add a simulated fleet, in a data folder of its own.")
    ] = False,
) -> None:
    """Run everything: NATS, Postgres, the consumers and the API."""
    _run("up", data_dir=data_dir, host=host, port=port, nats_port=nats_port, demo=demo or None)


@app.command()
def api(host: Host = None, port: Port = None) -> None:
    """Serve the API from outside NATS and Postgres servers. Run any number."""
    _run("api", host=host, port=port)


@app.command()
def worker(
    host: Host = None,
    port: Annotated[int, typer.Option(help="The port of its probes and metrics.")] = 8001,
) -> None:
    """Run the consumers on outside NATS and Postgres servers. Run any number."""
    _run("worker", host=host, port=port)


def _run(role: Literal["up", "api", "worker"], **flags: Any) -> None:
    # Loading the server, and each batch of events, makes objects by the ten thousand. By default
    # every 700 would set off a collection.
    gc.set_threshold(50_000, 10, 10)

    import uvloop

    from .. import logs
    from ..settings import Settings

    settings = Settings.load(**flags)
    keep_banner_in_view = settings.demo and "log_level" not in settings.model_fields_set
    logs.configure("warning" if keep_banner_in_view else settings.log_level, settings.log_format)

    from .. import roles, up
    from ..process import until_signalled

    uvloop.run(up.up(settings) if role == "up" else until_signalled(roles.run(role, settings)))
