"""The options of `botplane send`."""

import json
import uuid
from typing import Annotated, Any

import typer

from .options import AsJson, DataDir, only

app = typer.Typer()


@app.command()
def send(
    command_type: Annotated[
        str, typer.Argument(metavar="TYPE", help="Such as STOP, FLATTEN or CANCEL_ALL.")
    ],
    everyone: Annotated[bool, typer.Option("--all", help="To the whole fleet.")] = False,
    bot: Annotated[list[str] | None, typer.Option(help="To this bot. Repeat it for more.")] = None,
    health: Annotated[list[str] | None, typer.Option(help="To bots of this health.")] = None,
    state: Annotated[list[str] | None, typer.Option(help="RUNNING, STOPPED or UNKNOWN.")] = None,
    exchange: Annotated[list[str] | None, typer.Option(help="To bots on this exchange.")] = None,
    symbol: Annotated[
        list[str] | None, typer.Option(help="To bots that trade this symbol.")
    ] = None,
    degraded: Annotated[bool, typer.Option("--degraded", help="To degraded bots.")] = False,
    search: Annotated[list[str] | None, typer.Option(help="Part of the name or id.")] = None,
    payload: Annotated[str | None, typer.Option(metavar="JSON", help="A JSON object.")] = None,
    given_id: Annotated[
        str | None, typer.Option("--id", help="Sending again under one id doubles nothing.")
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the bots. Exits 1 if any did not obey.")
    ] = False,
    timeout: Annotated[
        float, typer.Option(min=0, help="Seconds to wait for the server, and then for the bots.")
    ] = 60,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Send a command to all bots, to named ones, or to those that match filters."""
    from . import sending
    from .server import connect, given

    texts = {"health": health, "state": state, "exchange": exchange, "symbol": symbol}
    filters: dict[str, Any] = {name: only(name, values) for name, values in texts.items()}
    filters = given(filters | {"degraded": degraded or None, "q": only("search", search)})
    choice = given({"all": everyone or None, "bot_ids": bot or None, "filter": filters or None})
    if len(choice) != 1:
        raise typer.BadParameter("Give exactly one of --all, --bot and filters such as --exchange")
    request = choice | {
        "id": str(uuid.uuid4()) if given_id is None else given_id,
        "command_type": command_type.strip().upper(),
        "payload": None if payload is None else _object(payload),
    }
    with connect(data_dir, demo_may_stand_in=False) as server:
        status = sending.send(server, request, wait=wait, timeout=timeout, as_json=as_json)
    raise typer.Exit(status)


def _object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False)
    except ValueError as error:
        raise typer.BadParameter(f"is not JSON: {error}", param_hint="--payload") from None
    if not isinstance(value, dict):
        raise typer.BadParameter("must be a JSON object", param_hint="--payload")
    return value
