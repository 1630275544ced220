"""`botplane log`."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import httpx

from ..errors import CannotRun
from .output import cell, console, print_table
from .server import Server, given

Entry = dict[str, Any]


def show(
    server: Server,
    domain: str | None,
    bot: str | None,
    limit: int,
    *,
    actor: str | None = None,
    follow: bool,
    as_json: bool,
) -> None:
    # Noted before the listing, so that following on from here can repeat events but miss none.
    projections = _slowest_last(server) if follow else []
    applied = {p["stream"]: p["position"] for p in projections}
    # Unless they are asked for, samples are left out: their streams are those with no journal.
    lasting = ",".join(p["stream"] for p in projections if p["name"].endswith("_journal"))
    query = given({"domain": domain or lasting or None, "bot_id": bot, "actor": actor})
    entries = server.get("/api/v1/log", limit=limit, **query)["items"]
    for entry in reversed(entries):
        _print(entry, as_json)
        applied[entry["domain"]] = max(entry["seq"], applied.get(entry["domain"], 0))
    if follow:
        cursor = ",".join(f"{domain}:{seq}" for domain, seq in applied.items())
        with suppress(KeyboardInterrupt):
            for entry in _follow(server, query, cursor):
                _print(entry, as_json)


def _slowest_last(server: Server) -> list[dict[str, Any]]:
    return sorted(server.get("/api/v1/projections")["items"], key=lambda p: -p["position"])


def _follow(server: Server, query: dict[str, str], cursor: str) -> Iterator[Entry]:
    """Goes on across restarts of the server."""
    while True:
        with (
            suppress(httpx.TransportError),
            server.http.stream(
                "GET", "/api/v1/live", params=query, headers={"Last-Event-ID": cursor}
            ) as response,
        ):
            if response.status_code not in (401, 429, 503):
                for line in _lines(server.checked(response)):
                    field, _, value = line.partition(": ")
                    if field == "id":
                        next_cursor = value
                    elif field == "data":
                        cursor = next_cursor
                        yield json.loads(value)
        time.sleep(1)
        with suppress(CannotRun):
            server.find()


def _lines(response: httpx.Response) -> Iterator[str]:
    """`iter_lines` would also split at the Unicode line separators that a name may hold."""
    rest = ""
    for text in response.iter_text():
        *lines, rest = (rest + text).split("\n")
        yield from lines


def _print(entry: Entry, as_json: bool) -> None:
    if as_json:
        print(json.dumps(entry), flush=True)
        return
    data = entry["data"] | entry["data"].get("last", {}).get("heartbeat", {})
    details = " ".join(
        f"{name}={value}"
        for name, value in data.items()
        if name != "bot_id" and isinstance(value, str | int | float)
    )
    console().print(
        cell(entry["time"][:19].replace("T", " "), "dim"),
        cell(f"{entry['type']:<20}", "cyan"),
        cell(f"{entry['bot_id'] or '-':<16}"),
        cell(f"{entry.get('actor') or '-':<12}", "magenta"),  # an older server gives none
        cell(details, "dim"),
        soft_wrap=True,
    )
    sys.stdout.flush()


def rejected(server: Server, domain: str | None, limit: int, *, as_json: bool) -> None:
    messages = server.get("/api/v1/log/rejected", domain=domain, limit=limit)["items"][::-1]
    if as_json:
        for message in messages:
            print(json.dumps(message))
    elif messages:
        rows = [(m["time"][:19].replace("T", " "), m["subject"], m["reason"]) for m in messages]
        print_table(("time", "subject", "reason"), rows)
    else:
        print("No message has been rejected")
