"""The fleet view in Chromium, with 10,000 bots heartbeating and with 100."""

import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import mean

from playwright.sync_api import Browser

from tests.support.browser import Visitor, chromium
from tests.support.server import Server

from .figures import ROUNDS, Figure
from .filling import heartbeat, heartbeats

FLEETS = (10_000, 100)
HEARTBEAT_SECONDS = 30
WATCH_SECONDS = 10
CLICKS = 20

WORKS = {
    "paint": ("Fleet view, from a click to its paint: 10,000 bots, and 100", "ms"),
    "search": ("Fleet view, from typing a search to its rows: the same", "ms"),
    "busy": ("Fleet view, time that the page's thread is busy: the same", "ms/s"),
    "requests": ("Fleet view, requests while it is watched: the same", "a minute"),
}

NOTE_PAINTS = """() => {
    window.paints = [];
    addEventListener("click", ({ timeStamp }) =>
        requestAnimationFrame(() => setTimeout(() => paints.push(performance.now() - timeStamp))));
}"""
TIME_SEARCH = """text => new Promise(resolve => {
    const input = document.querySelector("input[name=q]");
    const started = performance.now();
    input.value = text;
    input.dispatchEvent(new Event("input"));
    const look = () => document.querySelector("tbody a")?.text === (text || "bot-0")
        ? resolve(performance.now() - started)
        : requestAnimationFrame(look);
    look();
})"""


@contextmanager
def heartbeating(server: Server, bots: int) -> Iterator[None]:
    """Each bot every `HEARTBEAT_SECONDS`, evenly spread."""
    wire, done = server.wire(), threading.Event()

    def send() -> None:
        started = time.monotonic()
        for count in itertools.count():
            early = started + count * HEARTBEAT_SECONDS / bots - time.monotonic()
            if done.wait(early if early > 0.01 else 0):
                return
            wire.publish(f"botplane.heartbeat.bot-{count % bots}", heartbeat(count % bots))

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        wire.close()


def visit(browser: Browser, server: Server) -> dict[str, float]:
    with Visitor(browser, server) as visitor:
        page = visitor.sign_in().page
        boxes = page.locator("tbody input")
        boxes.first.wait_for()
        devtools = visitor.context.new_cdp_session(page)
        devtools.send("Performance.enable", {"timeDomain": "threadTicks"})

        def busy_seconds() -> float:
            metrics = devtools.send("Performance.getMetrics")["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

        visitor.requests.clear()
        before = busy_seconds()
        page.wait_for_timeout(WATCH_SECONDS * 1000)
        busy, requests = busy_seconds() - before, len(visitor.requests)

        page.evaluate(NOTE_PAINTS)
        for number in range(CLICKS):
            boxes.nth(number % 10).click()
        searches = [page.evaluate(TIME_SEARCH, text) for text in ("bot-42", "", "bot-77", "")]
        figures = {
            "paint": mean(page.evaluate("paints")),
            "search": mean(searches),
            "busy": busy * 1000 / WATCH_SECONDS,
            "requests": requests * 60 / WATCH_SECONDS,
        }
        assert not visitor.complaints, visitor.complaints
    assert server.get("/api/v1/fleet/summary")["degraded"] == 0
    return figures


def fleet_view(home: Path) -> Iterator[Figure]:
    """Both fleets heartbeat throughout, so the browser has the same share of the cores for each."""
    with ExitStack() as stack:
        servers = {bots: stack.enter_context(Server(home / str(bots))) for bots in FLEETS}
        for bots, server in servers.items():
            heartbeats(server, bots, each=1)
            stack.enter_context(heartbeating(server.start(), bots))
        browser = stack.enter_context(chromium())
        rounds = [[visit(browser, servers[n]) for n in FLEETS] for _ in range(ROUNDS + 1)][1:]
    for name, (work, unit) in WORKS.items():
        yield Figure(work, unit, *([pair[side][name] for pair in rounds] for side in (0, 1)))
