"""The WebSocket."""

import json
import socket as sockets
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from botplane.events.signals.pipeline import DECIDED, ModelDecided, signal_subject
from botplane.projections.signals.feed import MAX_WAITING
from tests.support.providers import DECISION
from tests.support.signals import drain, receive
from tests.support.waiting import eventually


def decide(wire, padding=0, **about):
    """Writes a decision into the log as a worker elsewhere would, and returns its event id."""
    answer = {
        "decision": DECISION | {"reasons": ["x" * (padding + 1)]},
        "model_version": "v",
        "latency_ms": 1,
        "tokens_used": 1,
        "shown": {"instructions": "", "data": ""},
    }
    usual = {"model": "chatgpt", "symbol": "BTC", "event_type": "OPEN_SIGNAL", "source": "test"}
    event = ModelDecided(event_id=str(uuid.uuid4()), answer=answer, **usual | about)
    wire.request(signal_subject(event.event_id, DECIDED), event.encode())
    return event.event_id


def ids(socket, count):
    return [receive(socket)["event_id"] for _ in range(count)]


def test_the_token_goes_in_the_subprotocol_and_bearer_is_echoed(signal_server):
    with signal_server.socket() as socket:
        assert socket.subprotocol == "bearer"
    header = {"Authorization": f"Bearer {signal_server.secrets['AUTH_TOKEN_ADMIN']}"}
    with signal_server.socket(
        options={"subprotocols": None, "additional_headers": header}
    ) as socket:
        assert (socket.subprotocol, drain(socket)) == (None, [])


@pytest.mark.parametrize(
    ("token", "query", "status", "code"),
    [
        ("wrong", {}, 401, "UNAUTHORIZED"),
        ("AUTH_TOKEN_SUBMIT", {}, 403, "FORBIDDEN"),
        (None, {"since": "then"}, 400, "VALIDATION_ERROR"),
        (None, {"model": "nonsense"}, 400, "VALIDATION_ERROR"),
    ],
)
def test_a_refused_handshake_says_why(signal_server, token, query, status, code):
    with (
        pytest.raises(InvalidStatus) as refusal,
        signal_server.socket(signal_server.secrets.get(token, token), **query),
    ):
        pass
    response = refusal.value.response
    assert (response.status_code, json.loads(response.body)["error"]["code"]) == (status, code)


def test_a_socket_gets_everything_then_what_it_subscribes_to_then_nothing(signal_server):
    wire = signal_server.wire("botplane")
    filters = {"model": "Claude", "symbol": "ETH", "event_type": "close_signal"}
    wanted = {"model": "claude", "symbol": "ETH", "event_type": "CLOSE_SIGNAL"}
    others = [{"model": "gemini"}, {"symbol": "BTC"}, {"event_type": "OPEN_SIGNAL"}]
    with signal_server.socket() as socket, signal_server.socket() as witness:
        sent = [decide(wire, **wanted | other) for other in others]
        assert ids(socket, 3) == sent

        assert drain(socket, {"action": "subscribe", "filters": filters}) == []
        sent = [decide(wire, **wanted | other) for other in [*others, {}]]
        assert ids(socket, 1) == sent[-1:]

        assert drain(socket, {"action": "unsubscribe"}) == []
        unheard = decide(wire, **wanted)
        assert ids(witness, 8)[-1] == unheard
        assert drain(socket, {"action": "subscribe"}) == []
        assert [decide(wire)] == ids(socket, 1)


@pytest.mark.parametrize(
    ("message", "code", "text"),
    [
        (
            {"action": "subscribe", "filters": {"model": "invalid_model"}},
            "INVALID_FILTER",
            "Unknown model: invalid_model",
        ),
        ({"action": "subscribe", "filters": {"event_type": "x"}}, "INVALID_FILTER", "event_type: "),
        ({"action": "subscribe", "filters": ["BTC"]}, "INVALID_FILTER", "filters must be"),
        ({"action": "dance"}, "INVALID_MESSAGE", "action must be"),
        ("not json", "INVALID_MESSAGE", "The body is not valid JSON"),
        (b"\xff", "INVALID_MESSAGE", "The body is not valid JSON"),
    ],
)
def test_a_bad_message_gets_an_error_and_changes_nothing(signal_server, message, code, text):
    with signal_server.socket() as socket:
        (error,) = drain(socket, message)
        assert error.pop("message").startswith(text)
        assert error == {"type": "error", "code": code}
        assert drain(socket, {"type": "pong"}) == []
        assert [decide(signal_server.wire("botplane"))] == ids(socket, 1)


def test_since_joins_what_was_missed_to_what_comes_with_no_gap_or_repeat(signal_server):
    wire, done = signal_server.wire("botplane"), threading.Event()
    with signal_server.socket() as socket:
        decide(wire)
        since = receive(socket)["published_at"]

    def write():
        sent = []
        while not done.is_set():
            decide(wire, symbol="ETH")
            sent.append(decide(wire, symbol="SOL"))
        return sent

    received = []
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            for _ in range(15):
                with signal_server.socket(
                    since=since, symbol="SOL", options={"max_queue": None}
                ) as socket:
                    received += [receive(socket) for _ in range(20)]
                since = received[-1]["published_at"]
        finally:
            done.set()
    assert [message["event_id"] for message in received] == writer.result()[:300]
    times = [message["published_at"] for message in received]
    assert times == sorted(set(times))


def test_a_client_that_stops_reading_is_dropped_alone_and_catches_up_with_since(new_signal_server):
    signal_server = new_signal_server(BOTPLANE_SYNC_INTERVAL="2m").start()
    wire, count = signal_server.wire("botplane"), MAX_WAITING + 700
    narrow = sockets.socket()
    narrow.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 4096)
    narrow.connect(("127.0.0.1", int(signal_server.settings["BOTPLANE_PORT"])))
    stalled = signal_server.socket(options={"sock": narrow, "max_queue": 1, "ping_interval": None})
    with stalled as slow, signal_server.socket() as quick, ThreadPoolExecutor(1) as pool:
        reader = pool.submit(ids, quick, count)
        sent = [decide(wire, padding=10_000) for _ in range(count)]
        assert reader.result() == sent
        eventually(
            lambda: "botplane_open_streams 1.0" in signal_server.admin.get("/api/v1/metrics").text
        )
        got = []
        with suppress(ConnectionClosed):
            while True:
                got.append(receive(slow))
    assert 0 < len(got) < count

    with signal_server.socket(since=got[-1]["published_at"]) as again:
        rest = ids(again, count - len(got))
        assert [message["event_id"] for message in got] + rest == sent
        assert [decide(wire)] == ids(again, 1)

        signal_server.stop()
        with pytest.raises(ConnectionClosed) as closing:
            again.recv(10)
    assert closing.value.rcvd.code in (1001, 1012)
    assert "Traceback" not in signal_server.output
