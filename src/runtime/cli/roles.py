"""`botplane api` and `botplane worker`."""

import gc
from typing import Annotated, Literal

import typer

app = typer.Typer()

Host = Annotated[str | None, typer.Option(help="Where to listen. Default: 127.0.0.1.")]

WORKER_PORT = 8001


@app.command()
def api(
    host: Host = None,
    port: Annotated[int | None, typer.Option(help="The HTTP port. Default: 8000.")] = None,
) -> None:
    """Serve the API from outside NATS and Postgres servers. Run any number."""
    _run("api", host, port)


@app.command()
def worker(
    host: Host = None,
    port: Annotated[int, typer.Option(help="The port of its probes and metrics.")] = WORKER_PORT,
) -> None:
    """Run the consumers on outside NATS and Postgres servers. Run any number."""
    _run("worker", host, port)


def _run(role: Literal["api", "worker"], host: str | None, port: int | None) -> None:
    gc.set_threshold(50_000, 10, 10)

    import uvloop

    from .. import logs, roles
    from ..process import until_signalled
    from ..settings import Settings

    settings = Settings.load(host=host, port=port)
    logs.configure(settings.log_level, settings.log_format)
    uvloop.run(until_signalled(roles.run(role, settings)))
