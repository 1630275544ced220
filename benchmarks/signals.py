"""Signals in, and decisions out."""

import itertools
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from tests.support.signals import EXAMPLE, SignalServer, receive

from . import bare, load
from .figures import Figure, in_turns

BODY = json.dumps(EXAMPLE).encode()


def submit(home: Path) -> Iterator[Figure]:
    with SignalServer(home, forked=False, BOTPLANE_STORAGE_BURST_BYTES="100GB") as signal_server:
        pause = {"pause_until": "2200-01-01T00:00:00Z"}
        signal_server.start().run_signal()
        wire = signal_server.wire("botplane")
        assert wire.request("$JS.API.CONSUMER.PAUSE.BOTPLANE_SIGNALS.enrich", pause)["paused"]
        token = {"Authorization": f"Bearer {signal_server.secrets['AUTH_TOKEN_SUBMIT']}"}
        ours = itertools.repeat(load.request("POST", "/api/v1/signals", token, BODY))
        base = (
            load.request("POST", f"/publish/lasting.{n}", token, BODY) for n in itertools.count()
        )
        with bare.beside(signal_server) as url:
            yield in_turns(
                "`POST /signals`, reactors idle",
                "requests/s",
                lambda: load.settled_rate(signal_server, ours),
                lambda: load.rate(url, base),
            )
        assert signal_server.get("/api/v1/dlq")["total"] == 1, "the reactors were not idle"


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
        SignalServer(home, forked=False) as signal_server,
        signal_server.start().socket() as socket,
        bare.beside(signal_server) as url,
    ):
        signal_server.enable("chatgpt")
        yield in_turns(
            "Submit to WebSocket, one model, instant stand-ins",
            "ms",
            lambda: milliseconds(
                lambda: (signal_server.submit(), receive(socket)), signal_server.settle
            ),
            lambda: milliseconds(
                lambda: signal_server.anyone.post(f"{url}/publish/sample.0", content=BODY),
                signal_server.settle,
            ),
        )
