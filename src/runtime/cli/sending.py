"""`botplane send`: one fleet command, followed until its bots have obeyed."""

import json
import shlex
import sys
import time
from contextlib import suppress
from typing import Any

import httpx

from ...core.errors import printable
from ...core.log.events import token
from ..errors import CannotRun
from .output import print_json, print_table
from .server import Server

INTERRUPTED = 130

_PATH = "/api/v1/fleet/commands"
_PAUSE_SECONDS = 0.5
_LOOK_SECONDS = 10
_PAGE = 1000
_NAMED = 3

Json = dict[str, Any]


class NoAnswer(CannotRun):
    """The server is away or starting."""


def send(server: Server, request: Json, *, wait: bool, timeout: float, as_json: bool) -> int:
    """Gives the exit status."""
    again = f"repeat this with --id {shlex.quote(request['id'])}"
    try:
        issued = _post(server, request, time.monotonic() + timeout)
    except (NoAnswer, KeyboardInterrupt) as error:
        _note(f"{str(error) or 'Interrupted'}. The command may have been sent: to be sure, {again}")
        return 1 if isinstance(error, NoAnswer) else INTERRUPTED
    if not as_json:
        skipped = f", and skipped {issued['skipped']} stopped" if issued["skipped"] else ""
        sent = f"Sent {request['command_type']} to {_bots(issued['total'])}{skipped}"
        print(printable(f"{sent} (id {issued['id']})"), flush=True)
    status, report = _follow(server, issued, timeout) if wait else (0, {})
    if as_json:
        print_json(issued | report)
    elif wait:
        _print_report(issued["total"], report)
    if wait and any(each["outcome"] == "awaited" for each in report["unobeyed"] or ()):
        _note(f"Some bots may yet obey. To go on waiting, {again}")
    if "filter" in request and not (issued["total"] or issued["skipped"]):
        _note("No bot matches these filters")
        return 1
    return status


def _post(server: Server, request: Json, deadline: float) -> Json:
    noted = False
    while True:
        try:
            return _ask(server, "POST", _PATH, content=json.dumps(request))
        except NoAnswer as silence:
            if time.monotonic() >= deadline:
                raise
            if not noted:
                _note(f"{silence}. Trying again")
            noted = True
        time.sleep(_PAUSE_SECONDS)


def _follow(server: Server, issued: Json, timeout: float) -> tuple[int, Json]:
    """If the server is away at the end, the report has the bots that it last named."""
    path, total = f"{_PATH}/{token(issued['id'])}", issued["total"]
    deadline, shown, status = time.monotonic() + timeout, "", 0
    report: Json = {"by_status": None, "outstanding": None, "unobeyed": None, "obeyed": None}
    try:
        while True:
            try:
                page = _look(server, f"{path}/unobeyed", limit=_PAGE)
                report |= {"unobeyed": page["items"], "obeyed": total - page["total"]}
                if not page["items"] or page["items"][0]["outcome"] != "awaited":
                    break
                line = _progress(total, page)
            except NoAnswer as silence:
                line = f"{silence}. Still waiting"
            if line != shown:
                _note(shown := line)
            if time.monotonic() >= deadline:
                break
            time.sleep(_PAUSE_SECONDS)
    except KeyboardInterrupt:
        status = INTERRUPTED
    with suppress(NoAnswer, KeyboardInterrupt):
        unobeyed = _all_unobeyed(server, path)
        report |= {"unobeyed": unobeyed, "obeyed": total - len(unobeyed)}
        report |= _look(server, path)
    listed = report["unobeyed"]
    well = listed is not None and all(each["outcome"] == "unconfirmed" for each in listed)
    return status or (0 if well else 1), report


def _all_unobeyed(server: Server, path: str) -> list[Json]:
    """Pages shift as bots obey. Read from the last, they repeat a bot rather than miss it."""
    first = _look(server, f"{path}/unobeyed", limit=_PAGE)
    if first["total"] <= _PAGE:
        return list(first["items"])
    offsets = reversed(range(0, first["total"], _PAGE))
    pages = [_look(server, f"{path}/unobeyed", limit=_PAGE, offset=offset) for offset in offsets]
    return list({each["bot_id"]: each for page in pages[::-1] for each in page["items"]}.values())


def _progress(total: int, page: Json) -> str:
    awaited = [each["bot_id"] for each in page["items"] if each["outcome"] == "awaited"]
    names = ", ".join(awaited[:_NAMED]) + (" and others" if len(awaited) > _NAMED else "")
    return f"{total - page['total']} of {total} obeyed, waiting for {names}"


def _print_report(total: int, report: Json) -> None:
    if report["unobeyed"] is None:
        print("The server has not said which bots obeyed")
        return
    print(f"{report['obeyed']} of {_bots(total)} obeyed")
    if rows := [(each["bot_id"], each["status"], each["detail"]) for each in report["unobeyed"]]:
        print_table(("bot", "status", "why not"), rows)


def _look(server: Server, path: str, **query: int) -> Json:
    return _ask(server, "GET", path, params=query, timeout=_LOOK_SECONDS)


def _ask(server: Server, method: str, path: str, **how: Any) -> Json:
    """The server is looked for each time, since a restart changes its port and our token."""
    try:
        server.find()
        response = server.http.request(method, path, **how)
        if response.status_code == 401:
            server.find()
            response = server.http.request(method, path, **how)
        if response.is_server_error:
            server.checked(response)
    except httpx.TransportError:
        raise NoAnswer(f"The server at {server.url} does not answer") from None
    except CannotRun as error:
        raise NoAnswer(str(error)) from None
    return dict(server.checked(response).json())


def _bots(count: int) -> str:
    return "1 bot" if count == 1 else f"{count} bots"


def _note(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)
