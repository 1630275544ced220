"""`botplane credentials`, `status` and `bots`."""

import itertools
import re
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..errors import CannotRun
from ..folder import TOKENS
from ..settings import Settings, reveal
from .output import ago, cell, console, print_json, print_table
from .server import Server, locate

PAGE_SIZE = 1000
COLOURS = {
    "failing": "red",
    "silent": "red",
    "never_seen": "yellow",
    "paused": "yellow",
    "healthy": "green",
}
_BEFORE_MESSAGE = re.compile(r".*?(?:reported [A-Z_]+|exited with status \d+): ")


def credentials(data_dir: Path | None, *, as_json: bool, as_exports: bool) -> None:
    settings = Settings.load(data_dir=data_dir)
    folder = locate(settings)
    if not (generated := folder.secrets()):
        raise CannotRun(f"{folder.path} has no credentials yet: `botplane up` makes them")
    listening = folder.listening()

    values: dict[str, str | None] = {"BOTPLANE_URL": listening.url} if listening else {}
    for field in TOKENS:
        name, ours = Settings.variable(field), reveal(getattr(settings, field)) or None
        if listening is None:
            values[name] = ours or generated.get(name)
        else:
            values[name] = ours if name in listening.set_by_operator else generated.get(name)
    if listening and listening.nats_address and (token := values["BOTPLANE_INGEST_TOKEN"]):
        values["BOT_NATS_URL"] = f"nats://bot:{quote(token, safe='')}@{listening.nats_address}"
        values |= {  # for the clients that read neither user nor password from a URL
            "BOT_NATS_SERVER": f"nats://{listening.nats_address}",
            "BOT_NATS_USER": "bot",
            "BOT_NATS_PASSWORD": token,
        }

    if as_json:
        print_json(values)
    elif as_exports:
        print("\n".join(f"export {name}={shlex.quote(v)}" for name, v in values.items() if v))
    else:
        for name, value in values.items():  # not a table, which would fold a token
            print(f"{name:<25}{value or '(set in the environment of the server)'}")


def status(server: Server, *, as_json: bool) -> bool:
    report = {"url": server.url} | server.http.get("/api/v1/ready").json()
    report |= {"fleet": None, "projections": []}
    with suppress(CannotRun):  # readiness has said why
        report["projections"] = server.get("/api/v1/projections")["items"]
        if report["status"] == "ready":
            report["fleet"] = server.get("/api/v1/fleet/summary")
    if as_json:
        print_json(report)
    else:
        _print_status(report)
    return report["status"] == "ready" and not any(p["error"] for p in report["projections"])


def _print_status(report: dict[str, Any]) -> None:
    ready = report["status"] == "ready"
    state = cell("ready", "green") if ready else cell("not ready", "red")
    console().print(cell(f"botplane at {report['url']} is"), state)
    for name, health in report["dependencies"].items():
        console().print(cell(f"  {name:<10}{health}"))
    if fleet := report["fleet"]:
        counts = [
            f"{n} {health.replace('_', ' ')}" for health, n in fleet["by_health"].items() if n
        ]
        line = f"{fleet['total']}: {', '.join(counts)}" if counts else "none"
        console().print(cell(f"  {'bots':<10}{line}"))
    if projections := report["projections"]:
        print()
        rows = [(p["name"], p["position"], p["lag"], cell(p["error"], "red")) for p in projections]
        print_table(("projection", "position", "lag", "error"), rows)


def bots(server: Server, filters: dict[str, Any], as_json: bool) -> None:
    found: dict[str, Any] = {}
    for offset in itertools.count(0, PAGE_SIZE):
        answer = server.get("/api/v1/bots", offset=offset, limit=PAGE_SIZE, **filters)
        found |= {bot["bot_id"]: bot for bot in answer["items"]}
        if offset + PAGE_SIZE >= answer["total"]:
            break
    if as_json:
        print_json(list(found.values()))
    elif not found:
        print("No bots")
    else:
        _print_bots(list(found.values()))


def _print_bots(found: list[dict[str, Any]]) -> None:
    """The reasons have a table of their own: a ninth column would get a word to a line."""
    headings = ("bot", "name", "health", "last seen", "mode", "exchange", "symbol", "version")
    print_table(headings, map(_bot_row, found))
    if explained := [bot for bot in found if bot["health_detail"]]:
        print()
        rows = [(bot["bot_id"], _health(bot), _gist(bot["health_detail"])) for bot in explained]
        print_table(("bot", "health", "why"), rows)


def _bot_row(bot: dict[str, Any]) -> list[object]:
    details = [bot[name] for name in ("runtime_mode", "exchange", "symbol", "version")]
    return [bot["bot_id"], bot["name"], _health(bot), ago(bot["last_seen"]), *details]


def _health(bot: dict[str, Any]) -> object:
    return cell(bot["health"], COLOURS.get(bot["health"], ""))


def _gist(detail: str) -> str:
    """Of a message of several lines only the last, which in a traceback is the error."""
    first, *rest = detail.strip().splitlines()
    if not rest:
        return first
    reason = _BEFORE_MESSAGE.match(first)
    return (reason[0] if reason else f"{first} ... ") + rest[-1].strip()
