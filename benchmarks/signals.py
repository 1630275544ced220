"""Signals in, and decisions out."""

import itertools
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from tests.support.desk import EXAMPLE, Desk, receive

from . import bare, load
from .figures import Figure, in_turns

BODY = json.dumps(EXAMPLE).encode()


def submit(home: Path) -> Iterator[Figure]:
    with Desk(home, forked=False) as desk:
        pause = {"pause_until": "2200-01-01T00:00:00Z"}
        desk.start().run_signal()
        wire = desk.wire("botplane")
        assert wire.request("$JS.API.CONSUMER.PAUSE.BOTPLANE_SIGNALS.enrich", pause)["paused"]
        token = {"Authorization": f"Bearer {desk.secrets['AUTH_TOKEN_SUBMIT']}"}
        ours = itertools.repeat(load.request("POST", "/api/v1/signals", token, BODY))
        base = (
            load.request("POST", f"/publish/lasting.{n}", token, BODY) for n in itertools.count()
        )
        with bare.beside(desk) as url:
            yield in_turns(
                "`POST /signals`, reactors idle",
                "requests/s",
                lambda: load.settled_rate(desk, ours),
                lambda: load.rate(url, base),
            )
        assert desk.get("/api/v1/dlq")["total"] == 1, "the reactors were not idle"


def milliseconds(act: Callable[[], object], rest: Callable[[], object]) -> float:
    times = []
    for _ in range(20):
        started = time.perf_counter()
        act()
        times.append((time.perf_counter() - started) * 1000)
        rest()
    return median(times)


def latency(home: Path) -> Iterator[Figure]:
    with (
        Desk(home, forked=False) as desk,
        desk.start().socket() as socket,
        bare.beside(desk) as url,
    ):
        desk.enable("chatgpt")
        yield in_turns(
            "Submit to WebSocket, one model, instant stand-ins",
            "ms",
            lambda: milliseconds(lambda: (desk.submit(), receive(socket)), desk.settle),
            lambda: milliseconds(
                lambda: desk.anyone.post(f"{url}/publish/sample.0", content=BODY), desk.settle
            ),
        )
