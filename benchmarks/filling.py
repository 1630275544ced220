"""Long logs, written quickly: unsynced, and with no database to project them into."""

import itertools
import json
import uuid
from base64 import b64decode
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from botplane.events.signals.pipeline import ENRICH
from tests.support.server import Server
from tests.support.signals import SignalServer
from tests.support.waiting import eventually
from tests.support.wire import Wire

NEVER_STALE = {"BOTPLANE_STALE_AFTER_SECONDS": 86_400}
MODEL = "chatgpt"

_HASTE = {"BOTPLANE_SYNC_INTERVAL": "2m", "BOTPLANE_DATABASE_URL": "postgresql://127.0.0.1:9/none"}


def heartbeat(number: int) -> bytes:
    return json.dumps(
        {
            "bot_id": f"bot-{number}",
            "instance_id": f"instance-{number}",
            "runtime_mode": "PAPER",
            "exchange": "BINANCE",
            "symbol": "BTCUSDT",
            "version": "1.0.1",
            "timestamp": "2026-02-14T08:35:00.123456+00:00",
            "metadata": {"open_orders": 3},
        }
    ).encode()


@contextmanager
def _in_haste(server: Server) -> Iterator[Wire]:
    """The server is left stopped, with its settings as shipped."""
    server.settings |= _HASTE
    yield server.start(ready=False).wire("botplane")
    server.stop()
    for name in _HASTE:
        del server.settings[name]


def _publish(wire: Wire, messages: Iterable[tuple[str, bytes]]) -> None:
    for count, message in enumerate(messages, 1):
        (wire.publish if count % 1000 else wire.request)(*message)


def _last_seq(wire: Wire, stream: str) -> int:
    return wire.request(f"$JS.API.STREAM.INFO.BOTPLANE_{stream}")["state"]["last_seq"]


def heartbeats(server: Server, bots: int, each: int) -> None:
    with _in_haste(server) as wire:
        numbers = itertools.chain.from_iterable([range(bots)] * each)
        _publish(wire, ((f"botplane.heartbeat.bot-{n}", heartbeat(n)) for n in numbers))
        eventually(lambda: _watchdog_position(wire) == _last_seq(wire, "HEARTBEATS"), 900)


def _watchdog_position(wire: Wire) -> int:
    which = {"last_by_subj": "botplane.shelf.bookmark.watchdog"}
    found = wire.request("$JS.API.STREAM.MSG.GET.BOTPLANE_SHELF", which).get("message")
    return json.loads(b64decode(found["data"]))["data"]["value"][1] if found else 0


class Story:
    """The events of a signal that a model really judged, to be told again under other ids."""

    def __init__(self, signal_server: SignalServer) -> None:
        signal_server.enable(MODEL)
        self._event_id = signal_server.run_signal()["event_id"]
        signal_server.enable()
        wire, call = signal_server.wire("botplane"), "$JS.API.STREAM.MSG.GET.BOTPLANE_SIGNALS"
        stored = [wire.request(call, {"seq": n + 1}) for n in range(_last_seq(wire, "SIGNALS"))]
        self._messages = [
            (m["message"]["subject"], b64decode(m["message"]["data"])) for m in stored
        ]

    def again(self) -> list[tuple[str, bytes]]:
        old, new = self._event_id, str(uuid.uuid4())
        return [
            (subject.replace(old, new), body.replace(old.encode(), new.encode()))
            for subject, body in self._messages
        ]


def signals(signal_server: SignalServer, events: int) -> None:
    """Finished signals, which the reactors are told that they have dealt with."""
    story = Story(signal_server.start())
    signal_server.stop()
    with _in_haste(signal_server) as wire:

        def tell_reactors(call: str, **arguments: object) -> None:
            for reactor in (ENRICH, MODEL):
                subject = f"$JS.API.CONSUMER.{call}.BOTPLANE_SIGNALS.{reactor}"
                answer = wire.request(subject, arguments or b"")
                assert "error" not in answer, answer

        tell_reactors("PAUSE", pause_until="2200-01-01T00:00:00Z")
        stories = itertools.chain.from_iterable(iter(story.again, None))
        _publish(wire, itertools.islice(stories, events))
        tell_reactors("RESET", seq=_last_seq(wire, "SIGNALS") + 1)
        tell_reactors("PAUSE")
