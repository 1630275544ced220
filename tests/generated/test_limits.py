"""Input past a limit is refused, and where the limit is one of size, before all of it is sent."""

import json
import re
import socket
import struct
import uuid
from contextlib import contextmanager
from http.client import HTTPResponse
from urllib.parse import urlsplit

import pytest
from hypothesis import strategies as st
from websockets.exceptions import ConnectionClosedError

from botplane.core.log.inputs import MAX_BYTES
from botplane.events.fleet import KEY_SCOPES
from botplane.runtime.domains import ROUTES
from tests.generated.inputs import any_json, draw, nested
from tests.generated.things import ACCOUNT, TERMS
from tests.support.server import bot_path, unique
from tests.support.signals import SignalServer, drain

KIB = 1024
WITH_A_BODY = [e for routes in ROUTES for e in routes.endpoints if e.body_model]


@pytest.fixture(scope="module")
def trader(server):
    """A bot with a key and a subscription: its id, and the headers that open every route."""
    server.admin.put(bot_path(bot_id := unique())).raise_for_status()
    key = server.admin.post(bot_path(bot_id, "/keys"), json={"scopes": KEY_SCOPES}).json()[
        "api_key"
    ]
    return bot_id, {"X-Admin-Token": server.secrets["ADMIN_TOKEN"], "x-api-key": key}


@contextmanager
def begun(server, start):
    """A connection on which no more than `start` is ever sent."""
    address = urlsplit(server.url)
    with socket.create_connection((address.hostname, address.port), timeout=20) as connection:
        connection.sendall(start)
        yield connection


def status_of(server, start):
    with begun(server, start) as connection, HTTPResponse(connection) as response:
        response.begin()
        return response.status


def head(method, path, headers):
    lines = (f"{name}: {value}\r\n" for name, value in {"Host": "botplane", **headers}.items())
    return f"{method} {path} HTTP/1.1\r\n{''.join(lines)}\r\n".encode()


def path_of(endpoint, bot_id, key):
    given = {"slug": bot_id, "key": key, "account_id": str(uuid.uuid4())}
    return re.sub(r"{(\w+)}", lambda name: given.get(name[1], "999999"), endpoint.path)


@pytest.mark.parametrize("endpoint", WITH_A_BODY, ids=lambda e: e.handler.__name__)
def test_a_body_that_is_too_large_or_too_deep(server, trader, endpoint):
    bot_id, headers = trader
    method, path = endpoint.method, path_of(endpoint, bot_id, headers["x-api-key"])

    declared = head(method, path, headers | {"Content-Length": MAX_BYTES + 1})
    assert status_of(server, declared) == 413

    chunked = head(method, path, headers | {"Transfer-Encoding": "chunked"})
    assert status_of(server, chunked + b"%x\r\n" % 2**40 + b" " * (MAX_BYTES + 1)) == 413

    for body in (json.dumps(nested(65)), "[" * MAX_BYTES):
        response = server.anyone.request(method, path, headers=headers, content=body)
        assert response.status_code == endpoint.dialect.invalid_status
        assert "nested more than 64 levels" in response.text


def test_a_body_is_not_awaited_without_a_credential(server):
    assert status_of(server, head("POST", "/ingest/heartbeat", {"Content-Length": 100})) == 401


@pytest.mark.parametrize(
    ("length", "status"),
    [("0" * 5000 + "2", 422), ("0" * 5000 + "9999999", 413), ("9" * 30, 400)],
    ids=["padded", "padded and too large", "beyond 64 bits"],
)
def test_a_length_with_many_digits(server, trader, length, status):
    start = head("POST", "/ingest/heartbeat", trader[1] | {"Content-Length": length})
    assert status_of(server, start + b"{}") == status


@pytest.mark.parametrize(
    "start",
    [
        b"GET /" + b"x" * 64 * KIB,
        b"GET /health?" + b"a=1&" * 16 * KIB,
        b"GET /health HTTP/1.1\r\nCookie: " + b"x" * 64 * KIB,
        b"GET /health HTTP/1.1\r\n" + b"A: 123\r\n" * 8 * KIB,
    ],
    ids=["path", "query", "one header", "many headers"],
)
def test_a_head_that_does_not_end(server, start):
    assert status_of(server, start) == 400


@pytest.mark.parametrize(
    ("path", "body", "problem"),
    [
        ("/ingest/heartbeat", f'{{"bot_id": "a", "x": {"9" * 10**6}}}', "too many digits"),
        ("/ingest/heartbeat", '{"bot_id": "a", "x": 1e999999999999}', "x: must be a finite"),
        ("/ingest/heartbeat", json.dumps({"bot_id": "a" * 10**6}), "at most 128 characters"),
        ("/commands", json.dumps({"payload": {"a": [0] * 10**5}}), "at most 65536 bytes"),
        ("/commands/x/ack", json.dumps({"reason": "a" * 4097}), "at most 4096 characters"),
        ("/api/bots/BOT/state", json.dumps({"states": [{}] * 1001}), "at most 1000 items"),
        ("/api/v1/auth/login", json.dumps({"password": "a" * 1025}), "at most 1024 characters"),
        ("/api/v1/instances", json.dumps({"cpu_limit": "1e999999999"}), "cpu_limit: must be a"),
        ("/api/v1/ssh-audit-logs/purge?days=" + "9" * 5000, "", "days: "),
    ],
    ids=lambda value: value[:25],
)
def test_a_huge_number_text_or_list_is_named(server, trader, path, body, problem):
    response = server.anyone.post(path.replace("BOT", trader[0]), headers=trader[1], content=body)
    assert response.status_code in (400, 422)
    assert problem in response.text
    assert len(response.text) < KIB


def test_too_many_tickers(server, trader):
    path = bot_path(trader[0], f"/subscriptions/{uuid.uuid4()}")
    response = server.admin.put(
        path, json={"tickers": dict.fromkeys(range(1001), TERMS["tickers"]["BTC"])}
    )
    assert response.status_code == 422
    assert "at most 1000 items" in response.text


def test_a_body_that_grows_too_large_on_its_way_to_the_log(server, trader):
    bot_id, headers = trader
    server.admin.put(f"/api/v1/broker-accounts/{(account_id := uuid.uuid4())}", json=ACCOUNT)
    path = bot_path(bot_id, f"/subscriptions/{account_id}")
    held = server.admin.put(path, json=TERMS).json()

    numbers = ",".join(["1e15"] * 150_000)  # each is stored as 1000000000000000.0
    body = f'{{"tickers": {{"BTC": {{"quantity": 1, "extra_config": {{"a": [{numbers}]}}}}}}}}'
    assert server.admin.put(path, content=body).status_code == 413
    assert server.get(bot_path(bot_id, "/subscriptions"))["items"] == [held]

    ids = {"accountId": str(account_id), "tickerId": held["tickers"]["BTC"]["ticker_id"]}
    quotes = {"a": '"' * (MAX_BYTES // 2 - 80)}  # each is stored in four bytes
    body = json.dumps({"states": [ids | {"state": quotes}]})
    assert len(body) <= MAX_BYTES
    response = server.anyone.post(f"/api/bots/{bot_id}/state", headers=headers, content=body)
    assert response.status_code == 413


def test_a_socket_is_closed_once_a_message_says_that_it_will_be_too_large(server):
    with SignalServer.socket(server) as follower:
        assert drain(follower, '{"type": "pong"}'.ljust(64 * KIB)) == []
        follower.socket.sendall(struct.pack("!BBQ4x", 0x81, 0xFF, 64 * KIB + 1))  # a frame's header
        with pytest.raises(ConnectionClosedError) as closed:
            follower.recv(20)
    assert closed.value.rcvd.code == 1009


def test_a_socket_outlives_any_message_within_the_limit(server):
    filters = st.dictionaries(st.sampled_from(["model", "symbol", "event_type"]), any_json)
    subscribing = st.fixed_dictionaries({"action": st.just("subscribe"), "filters": filters})
    with SignalServer.socket(server) as follower:
        for message in draw(st.binary() | (any_json | subscribing).map(json.dumps), 60):
            assert {reply["type"] for reply in drain(follower, message)} <= {"error"}


def test_a_head_past_the_limit_is_refused_even_if_it_arrives_whole(server):
    assert status_of(server, head("GET", "/api/v1/health", {"X-Filler": "x" * 70_000})) == 400
