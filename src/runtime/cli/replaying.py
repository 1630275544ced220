"""`botplane replay`."""

import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from ..errors import CannotRun
from .output import cell, console, print_json
from .server import Server


def replay(server: Server, names: list[str], *, verify: bool, as_json: bool) -> bool:
    """False if verifying found a difference."""
    known = _statuses(server)
    if unknown := [name for name in names if name not in known]:
        raise CannotRun(f"No projection is named {unknown[0]!r}. There are: {', '.join(known)}")
    results = []
    for name in dict.fromkeys(names or known):
        results.append(result := _with_progress(server, name, "verify" if verify else "rebuild"))
        if not as_json:
            _report(result)
    if as_json:
        print_json(results)
    return not any(result.get("total") for result in results)


def _statuses(server: Server) -> dict[str, Any]:
    return {status["name"]: status for status in server.get("/api/v1/projections")["items"]}


def _with_progress(server: Server, name: str, action: str) -> dict[str, Any]:
    answer: Future[dict[str, Any]] = Future()

    def ask() -> None:
        try:
            answer.set_result(server.post(f"/api/v1/projections/{name}/{action}", wait=True))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()  # so that Ctrl-C need not wait for it
    columns = (TextColumn(name), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    screen = Console(stderr=True)
    with Progress(*columns, console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task(name, total=None)
        while True:
            with suppress(TimeoutError):
                return answer.result(timeout=0.25)
            with suppress(CannotRun):
                status = _statuses(server)[name]
                end = status["position"] + status["lag"]
                bar.update(task, completed=status["rebuild_position"], total=end)


def _report(result: dict[str, Any]) -> None:
    name = cell(f"{result['name']}:")
    if "differences" not in result:
        console().print(name, cell("rebuilt", "green"))
        return
    total, listed = result["total"], result["differences"]
    verdict = cell(f"{total} {'row differs' if total == 1 else 'rows differ'} from the log", "red")
    note = f"at position {result['position']}"
    if result["left_aside"]:
        note += f" ({result['left_aside']} left aside: their heartbeats have moved on)"
    console().print(name, verdict if total else cell("matches the log", "green"), cell(note))
    for difference in listed:
        key = ", ".join(f"{column}={value}" for column, value in difference["key"].items())
        console().print(cell(f"  {difference['table']} ({key}) {difference['problem']}"))
    if total > len(listed):
        console().print(f"  and {total - len(listed)} more")
