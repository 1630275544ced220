"""What ten times the data costs: in rebuilds, look-ups, first pages and memory."""

import itertools
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tests.support.signals import SignalServer
from tests.support.waiting import eventually

from . import filling, load
from .figures import Figure, in_turns
from .rebuilds import rebuild_seconds

LISTS = (
    "/bots",
    "/bots?sort=name",
    "/bots?q=99",
    "/api/v1/fleet/summary",
    "/api/v1/events",
    "/api/v1/decisions",
    "/api/v1/log",
    "/api/v1/bots/bot-1/timeline",
    "/api/v1/bots/strategy_alpha/timeline",
)


def fill(signal_server: SignalServer, scale: int) -> None:
    filling.signals(signal_server, events=100_000 * scale)
    filling.heartbeats(signal_server, bots=10_000 * scale, each=5)
    signal_server.start(ready=False)
    eventually(lambda: signal_server.anyone.get("/api/v1/ready").status_code == 200, 3600)


def milliseconds(signal_server: SignalServer, paths: list[str]) -> float:
    token = {"X-Admin-Token": signal_server.secrets["ADMIN_TOKEN"]}
    requests = itertools.cycle([load.request("GET", path, token) for path in paths])
    return 1000 / load.rate(signal_server.url, requests, connections=1, seconds=0.4)


def some(signal_server: SignalServer, listing: str, key: str, path: str) -> list[str]:
    """From ten places all through the list."""
    tenth = signal_server.get(listing)["total"] // 10
    pages = (
        signal_server.get(listing, offset=n * tenth, page=n * tenth // 50 + 1) for n in range(10)
    )
    return [f"{path}/{item[key]}" for page in pages for item in page["items"]]


def peak_megabytes(signal_server: SignalServer) -> float:
    status = Path(f"/proc/{signal_server.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024


def growth(home: Path) -> Iterator[Figure]:
    """Each figure is at 100,000 bots and a million signal events; its baseline, at a tenth."""
    with ExitStack() as stack:
        both = [
            stack.enter_context(SignalServer(home / n, forked=False, **filling.NEVER_STALE))
            for n in ("10", "1")
        ]
        for signal_server in both:
            fill(signal_server, scale=int(signal_server.home.name))

        for what, listing, key, path in (
            ("bot", "/bots", "bot_id", "/api/v1/bots"),
            ("signal", "/api/v1/events", "event_id", "/api/v1/events"),
            ("decision", "/api/v1/decisions", "id", "/api/v1/decisions"),
        ):
            turns = (
                partial(milliseconds, signal_server, some(signal_server, listing, key, path))
                for signal_server in both
            )
            yield in_turns(f"A {what} by id", "ms", *turns)
        for path in LISTS:
            yield in_turns(f"`GET {path}`", "ms", *(partial(milliseconds, d, [path]) for d in both))
        for name in ("heartbeats", "signals"):
            turns = (partial(rebuild_seconds, signal_server, name) for signal_server in both)
            yield in_turns(f"Rebuild of {name}", "s", *turns, rounds=3, warm_up=False)
        peaks = ([peak_megabytes(signal_server)] for signal_server in both)
        yield Figure("Peak memory, through all of that and building every table", "MB", *peaks)
