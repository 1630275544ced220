"""Heartbeats over HTTP and NATS, good and bad."""

import json
from functools import partial
from urllib.parse import quote

import httpx
import nats
import pytest

from tests.support.server import bot_path, unique
from tests.support.waiting import eventually, soon


async def test_core_and_jetstream_publishes_both_arrive(server):
    core, acked = unique(), unique()
    async with await nats.connect(server.nats_url()) as client:
        await client.publish(f"botplane.heartbeat.{core}", json.dumps({"bot_id": core}).encode())
        body = json.dumps({"bot_id": acked}).encode()
        ack = await client.jetstream().publish(f"botplane.heartbeat.{acked}", body)
    assert ack.stream == "BOTPLANE_HEARTBEATS"
    assert server.get(bot_path(acked))["state"] == "RUNNING"
    assert (await soon(lambda: server.get(bot_path(core))))["state"] == "RUNNING"


def test_a_look_up_straight_after_the_ack_finds_the_bot(server):
    for bot_id in [unique() for _ in range(30)]:
        response = server.ingest.post("/ingest/heartbeat", json={"bot_id": bot_id})
        assert (response.status_code, response.json()) == (202, {"status": "accepted"})
        bot = server.get(bot_path(bot_id))
        assert (bot["name"], bot["strategy_name"]) == (bot_id, "unknown")


def test_each_heartbeat_is_the_whole_state(server):
    server.beat(bot_id := unique(), name="First", symbol="BTC", metadata={"a": 1})
    server.beat(bot_id, exchange="OKX")
    bot = server.bot(bot_id)
    assert [bot[key] for key in ("name", "symbol", "metadata", "exchange")] == [
        bot_id,
        None,
        None,
        "OKX",
    ]


@pytest.mark.parametrize(
    "bot_id",
    [
        "a/b",
        "a.b",
        "..",
        " spaced ",
        "*",
        ">",
        "100%",
        "%41",
        "?#",
        "ボット🤖",
        "🤖" * 128,
        "'; --",
    ],
)
def test_any_printable_id_works_over_both_and_in_a_path(server, bot_id):
    server.beat(bot_id, name=bot_id, version="http")
    assert [server.bot(bot_id)[key] for key in ("bot_id", "name")] == [bot_id, bot_id]

    subject = "botplane.heartbeat." + quote(bot_id, safe="").replace(".", "%2E")
    server.wire().request(subject, {"bot_id": bot_id, "version": "nats"})
    assert server.bot(bot_id)["version"] == "nats"
    server.await_timeline(bot_id, "bot.first_seen", "bot.version_changed")
    assert server.get("/api/v1/log", domain="heartbeats", bot_id=bot_id)["total"] == 2


def test_an_id_needs_no_encoding_where_the_subject_allows_it(server):
    bot_id = unique("eu.signal_server/é")
    server.wire().request(f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id})
    assert server.bot(bot_id)["bot_id"] == bot_id


def test_metadata_and_the_bots_clock_come_back(server):
    metadata = {"z": 2**80, "a": [0.1, None, {"é": "\u2028"}]}
    server.beat(bot_id := unique(), metadata=metadata, timestamp="2100-01-01T00:00:00Z")
    bot = server.bot(bot_id)
    assert list(bot["metadata"].items()) == list(metadata.items())
    assert bot["bot_time"] == "2100-01-01T00:00:00.000000Z"
    assert bot["clock_skew_seconds"] > 10**9
    assert not bot["degraded"]


def test_bots_may_use_the_same_message_id(server):
    headers = b"NATS/1.0\r\nNats-Msg-Id: 1\r\n\r\n"
    for bot_id in (unique(), unique()):
        send = partial(server.wire().request, f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id})
        eventually(lambda send=send: not send(headers).get("duplicate"), 5)
        assert server.bot(bot_id)


def test_credentials_may_be_in_the_url(server):
    url = server.url.replace("//", f"//anyone:{server.secrets['BOTPLANE_INGEST_TOKEN']}@")
    sent = httpx.post(f"{url}/ingest/heartbeat", json={"bot_id": unique()}, trust_env=False)
    assert sent.status_code == 202


@pytest.mark.parametrize("header", ["", "Bearer wrong", "Bearer bpk_wrong", "Basic !!!", "Basic"])
def test_heartbeats_need_a_credential(server, header):
    headers = {"Authorization": header}
    response = server.anyone.post("/ingest/heartbeat", json={"bot_id": "x"}, headers=headers)
    assert response.status_code == 401


GARBAGE = [
    (b"", "not valid JSON"),
    (b"\xff\xfe\xfd", "not valid JSON"),
    (b'{"bot_id": "ID"', "not valid JSON"),
    (b"[]", "must be a JSON object"),
    (b"{}", "bot_id: Field required"),
    (b'{"bot_id": "another"}', "bot_id: does not agree with the subject"),
    (b'{"bot_id": "ID", "name": "\\u0000"}', "name: must not contain a NUL"),
    (b'{"bot_id": "ID", "symbol": "\\ud800"}', "symbol: must not contain a lone surrogate"),
    (b'{"bot_id": "ID", "metadata": {"x": NaN}}', "metadata.x: must be a finite number"),
    (b'{"bot_id": "ID", "timestamp": "soon"}', "timestamp:"),
    (b"[" * 100_000, "nested more than 64"),
    (b" " * (1024 * 1024 + 1), "larger than the limit"),
]


@pytest.mark.parametrize(("body", "reason"), GARBAGE, ids=range(len(GARBAGE)))
def test_garbage_is_listed_with_its_reason_and_delays_nothing(server, body, reason):
    subject, wire = f"botplane.heartbeat.{(bot_id := unique())}", server.wire()
    ack = wire.request(subject, body.replace(b'"ID"', json.dumps(bot_id).encode()))
    wire.request(subject, {"bot_id": bot_id})

    assert server.get(bot_path(bot_id))["state"] == "RUNNING"
    listed = server.get("/api/v1/log/rejected")["items"][0]
    assert (listed["subject"], listed["seq"]) == (subject, ack["seq"])
    assert reason in listed["reason"]


@pytest.mark.parametrize(
    ("suffix", "headers", "shown"),
    [
        (b"\xff\xfe", b"", r"\udcff\udcfe"),
        (b"a\x0cb", b"", r"a\x0cb"),
        (b"a\rb", b"", r"a\rb"),
        (b"a\x00b", b"", r"a\x00b"),
        (b"long" * 1000, b"", "long" * 100),
        (b"headers", b"abc", "headers"),
        (b"status", b"NATS/1.0 100 Idle Heartbeat\r\n\r\n", "status"),
    ],
    ids=range(7),
)
def test_subjects_and_headers_that_no_client_library_can_read(server, suffix, headers, shown):
    server.wire().request(b"botplane.heartbeat." + suffix, b"", headers)
    server.beat(bot_id := unique())
    server.await_timeline(bot_id, "bot.first_seen")
    listed = server.get("/api/v1/log/rejected")["items"][0]
    assert listed["subject"].startswith(f"botplane.heartbeat.{shown}")


def test_rejected_messages_are_counted(server):
    def counted():
        return server.metric('botplane_messages_rejected_total{projection="heartbeats"}')

    before = counted()
    server.wire().request("botplane.heartbeat.x", b"?")
    eventually(lambda: counted() == before + 1)
