"""The input rules, through a real route."""

import codecs
import json
import socket
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botplane.core.errors import Invalid
from botplane.core.log import inputs
from botplane.events.fleet import (
    FLEET,
    HEARTBEATS,
    BotFirstSeen,
    Heartbeat,
    Sighting,
    heartbeat_subject,
)
from tests.support.server import unique

MIB = 1024 * 1024


def post(server, content, **headers):
    return server.ingest.post("/ingest/heartbeat", content=content, headers=headers)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_json_is_read_however_it_is_labelled_or_saved(server, encoding, headers):
    fields = {"bot_id": (bot_id := unique()), "name": "Zoë", "version": 3, "unheard_of": [1]}
    text = json.dumps(fields, ensure_ascii=False) + "\r\n"
    assert post(server, text.encode(encoding), **headers).status_code == 202
    assert [server.bot(bot_id)[key] for key in ("name", "version")] == ["Zoë", "3"]


@pytest.mark.parametrize(
    "timestamp",
    [
        "2026-02-14T08:35:00Z",
        "2026-02-14T17:35:00+09:00",
        "2026-02-14 08:35:00",
        "2026-02-14T08:35:00.000000000Z",
        "2026-02-14 17:35:00 +0900",
        "2026-02-14 08:35:00.000 +0000 UTC",
        1771058100,
        1771058100.0,
        1771058100000,
        "1771058100",
    ],
)
def test_times_in_every_usual_form(server, timestamp):
    server.beat(bot_id := unique(), timestamp=timestamp)
    assert server.bot(bot_id)["bot_time"] == "2026-02-14T08:35:00.000000Z"


def test_a_number_given_for_text_keeps_its_spelling_and_an_empty_time_is_none(server):
    post(server, f'{{"bot_id": "{(bot_id := unique())}", "version": 1.10, "timestamp": ""}}')
    assert [server.bot(bot_id)[key] for key in ("version", "bot_time")] == ["1.10", None]


def nested(depth):
    return '{"a":' * depth + "1" + "}" * depth


@pytest.mark.parametrize(
    ("fields", "detail"),
    [
        ('"bot_id": ""', "bot_id: String should have at least 1"),
        (f'"bot_id": "{"x" * 129}"', "bot_id: String should have at most 128"),
        ('"bot_id": "a\\nb"', "bot_id: must not contain control characters"),
        ('"bot_id": null', "bot_id: Input should be a valid string"),
        ('"name": ["x"]', "name: Input should be a valid string"),
        ('"name": "a\\u0000"', "name: must not contain a NUL"),
        ('"name": "\\udc00"', "name: must not contain a lone surrogate"),
        ('"version": NaN', "version: must be a finite number"),
        ('"metadata": {"a": [1e999]}', "metadata.a.0: must be a finite number"),
        ('"other": -1E+400', "other: must be a finite number"),
        (f'"other": {"9" * 310}.0', "other: must be a finite number"),
        ('"metadata": {"\\ud800": 1}', "metadata.\\ud800: the key must not contain a lone"),
        (f'"metadata": {nested(64)}', "nested more than 64 levels"),
        (f'"metadata": {{"a": "{"x" * 70_000}"}}', "metadata: must be at most 65536 bytes"),
        ('"timestamp": "1970-01-01T00:00:00+08:00"', "timestamp: must be a time between"),
        ('"timestamp": "9998-12-31T23:00:00-08:00"', "timestamp: must be a time between"),
        ('"timestamp": 1e300', "timestamp: "),
        ('"timestamp": "0001-01-01T00:00:00+14:00"', "timestamp: must be a time between"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_field(server, fields, detail):
    response = post(server, f'{{"bot_id": "x", {fields}}}')
    assert response.status_code == 422
    assert detail in response.json()["detail"]


def test_the_deepest_nesting_allowed_is_stored_and_shown(server):
    server.beat(bot_id := unique(), metadata=(metadata := json.loads(nested(63))))
    server.await_timeline(bot_id, "bot.first_seen")
    assert server.bot(bot_id)["metadata"] == metadata


@pytest.mark.parametrize("body", [b"{", b"bot_id=x", b'{"bot_id": "\xe9"}', b"9" * 5000])
def test_what_is_not_json_is_a_400(server, body):
    response = post(server, body)
    assert response.status_code == 400
    assert response.json()["detail"].startswith("The body is not valid JSON: ")


def test_a_body_may_be_one_mebibyte_and_no_more_with_or_without_a_length(server):
    body = json.dumps({"bot_id": unique()}).encode().ljust(MIB)
    assert post(server, body).status_code == 202
    for content in (body + b" ", iter([body, b" "])):
        response = post(server, content)
        assert response.status_code == 413
        assert str(MIB) in response.json()["detail"]


def test_endless_headers_are_cut_off(server):
    host, port = server.url.removeprefix("http://").split(":")
    with socket.create_connection((host, int(port)), timeout=10) as client:
        client.sendall(b"GET /health HTTP/1.1\r\nX: " + b"x" * 70_000)
        assert client.recv(100).startswith(b"HTTP/1.1 400")


@pytest.mark.parametrize("segment", ["%00", "%ff", "x" * 129])
def test_an_impossible_id_in_a_path_is_named(server, segment):
    response = server.admin.get(f"/api/v1/bots/{segment}")
    assert response.status_code == 422
    assert response.json()["detail"].startswith("bot_id: ")


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


times = st.builds(
    "{}-{}T{:02}:00:00{}".format,
    st.sampled_from([1969, 1970, 9998, 9999]),
    st.sampled_from(["01-01", "12-31"]),
    st.integers(0, 23),
    st.sampled_from(["", "+14:00", "-12:00"]),
)


@settings(max_examples=400)
@given(
    st.dictionaries(st.sampled_from(list(Heartbeat.model_fields)), anything, max_size=2)
    | st.fixed_dictionaries({"timestamp": times})
)
def test_whatever_http_accepts_reads_back_the_same_from_the_log(fields):
    raw, accepted, the_long_way = json.dumps({"bot_id": "b"} | fields).encode(), None, None
    with suppress(Invalid):
        accepted = inputs.parse(Heartbeat, raw)
    with suppress(Invalid):
        the_long_way = inputs.parse(Heartbeat, codecs.BOM_UTF8 + raw)
    assert accepted == the_long_way
    if accepted:
        assert HEARTBEATS.decode(heartbeat_subject(accepted.bot_id), accepted.encode()) == accepted
        event = BotFirstSeen(bot_id="b", last=Sighting(at=1771058100, heartbeat=accepted))
        assert FLEET.decode("", event.encode()) == event
