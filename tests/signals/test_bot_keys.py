"""A bot that submits signals, and follows the decisions, with its own key."""

from contextlib import ExitStack

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from botplane.client import Bot, Config, Refused
from botplane.http.routes.signals.stream import MAX_SOCKETS_OF_BOT
from tests.support.commands import keyed
from tests.support.server import bot_path
from tests.support.signals import EXAMPLE, SignalServer, drain, receive
from tests.support.waiting import eventually

OUTSIDE = {"X-Forwarded-For": "203.0.113.9"}
UNSIGNED = {name: value for name, value in EXAMPLE.items() if name != "source"}
LONG_AGO = "2020-01-01T00:00:00Z"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = {
        "BOTPLANE_BASELINE_MODEL": "true",
        "BOTPLANE_TRUSTED_PROXIES": "127.0.0.1",
        "RATE_LIMIT_ENABLED": "true",
        "RATE_LIMIT_PER_MIN": 1,
        "RATE_LIMIT_BURST": 8,
    }
    with SignalServer(tmp_path_factory.mktemp("bot_keys"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


def post(key, once="", **fields):
    headers = OUTSIDE | {"X-Idempotency-Key": once}
    return key.http.post("/api/v1/bot/signals", json=UNSIGNED | fields, headers=headers)


def submit(key, once="", **fields):
    return post(key, once, **fields).raise_for_status().json()["event_id"]


def socket_of(server, key, query=""):
    url = f"ws{server.url.removeprefix('http')}/api/v1/bot/ws/stream?{query}"
    return connect(url, subprotocols=["bearer", key.text], additional_headers=OUTSIDE, proxy=None)


def test_a_key_submits_as_its_own_bot_alone_and_the_contract_stays_internal(server):
    key = keyed(server, "signals")
    assert server.event(submit(key))["source"] == key.bot_id
    (event,) = server.get("/api/v1/log", bot_id=key.bot_id, type="signal.received")["items"]
    assert event["actor"] == key.bot_id
    assert post(key, source="another").status_code == 403
    assert key.http.post("/api/v1/signals", json=EXAMPLE).status_code == 403

    own = EXAMPLE | {"source": key.bot_id}
    assert key.http.post("/api/v1/signals", json=own).status_code == 201
    for refused in (
        key.http.post("/api/v1/signals", json=own, headers=OUTSIDE),
        key.http.get("/api/v1/decisions", headers=OUTSIDE),
    ):
        assert (refused.status_code, "internal network" in refused.text) == (403, True)


@pytest.mark.parametrize("prefix", ["/api/v1", "/api/v1/bot"])
def test_a_key_reads_of_its_own_signals_only(server, prefix):
    ours, theirs = keyed(server, "signals"), keyed(server, "signals")
    own, other = (server.finished(submit(key))["event_id"] for key in (ours, theirs))

    def listed(path, key=ours, **query):
        page = key.http.get(prefix + path, params=query).json()
        assert page["total"] == len(page["items"])
        return page["items"]

    assert [each["event_id"] for each in listed("/events") + listed("/decisions")] == [own, own]
    assert listed("/events", source=theirs.bot_id) == []
    decision = listed("/decisions", theirs)[0]["id"]
    for path in (f"/events/{other}", f"/events/{other}/status", f"/decisions/{decision}"):
        assert [key.http.get(prefix + path).status_code for key in (ours, theirs)] == [404, 200]


def test_the_socket_has_the_decisions_on_its_source_until_the_key_is_revoked(server):
    ours, theirs = keyed(server, "signals"), keyed(server, "signals")
    spare = keyed(server, "signals", bot_id=ours.bot_id)
    with socket_of(server, ours) as live, socket_of(server, spare) as kept:
        drain(live, {"action": "subscribe", "filters": {"source": theirs.bot_id}})
        server.finished(submit(theirs))
        expected = [server.finished(submit(ours))["event_id"], server.submit(source=ours.bot_id)]
        with socket_of(server, ours, f"since={LONG_AGO}") as late:
            for socket in (live, kept, late):
                assert [receive(socket)["event_id"] for _ in expected] == expected
        ours.revoke()
        with pytest.raises(ConnectionClosed) as closed:
            receive(live)
        assert closed.value.rcvd.code == 1008
        assert drain(kept) == []


def test_one_bot_cannot_take_all_the_sockets(server):
    greedy = keyed(server, "signals")
    with ExitStack() as sockets:
        for _ in range(MAX_SOCKETS_OF_BOT):
            drain(sockets.enter_context(socket_of(server, greedy)))
        with pytest.raises(InvalidStatus, match="429"):
            sockets.enter_context(socket_of(server, greedy))
        assert drain(sockets.enter_context(socket_of(server, keyed(server, "signals")))) == []


def test_idempotency_keys_are_each_bots_own(server):
    first, second = keyed(server, "signals"), keyed(server, "signals")
    ids = [submit(first, "1"), submit(second, "1", size=2), server.submit("1", source=first.bot_id)]
    assert len(set(ids)) == 3
    another_key = keyed(server, "signals", bot_id=first.bot_id)
    assert submit(another_key, "1") == submit(first, idempotency_key=1) == ids[0]
    assert post(first, "1", size=2).status_code == 409


def test_each_key_has_a_rate_which_bad_signals_spend_too(server):
    flooding, quiet = keyed(server, "signals"), keyed(server, "signals")
    answers = [server.anyone.post(f"/hooks/{flooding.text}/signal") for _ in range(9)]
    assert [answer.status_code for answer in answers] == [400] * 8 + [429]
    assert answers[-1].json()["error"]["retry_after"] > 0
    assert (post(flooding).status_code, post(quiet).status_code) == (429, 201)


def config_of(server, key, ingest_token=""):
    tokens = {"ingest_token": ingest_token, "submit_token": "", "read_token": ""}
    return Config(url=server.url, nats_url="", api_key=key.text, **tokens)


def test_the_client_needs_only_the_key(server):
    key = keyed(server, "heartbeat", "commands", "signals")
    with Bot(key.bot_id, config=config_of(server, key)) as bot:
        decisions = bot.decisions()
        server.finished(submit(keyed(server, "signals")))
        event_id = bot.signal("BTC", "long", price=42000, size=1).result(20)
        assert [each.event_id for each in eventually(decisions.take)] == [event_id]


def test_the_client_names_the_scope_that_its_key_lacks(server):
    key = keyed(server, "heartbeat", "commands")
    with Bot(key.bot_id, config=config_of(server, key)) as bot:
        with pytest.raises(Refused, match="needs the scope signals"):
            bot.signal("BTC", "long", price=42000, size=1).result(20)
        with pytest.raises(Refused, match="needs the scope signals"):
            next(bot.decisions())


def test_a_client_with_a_key_for_signals_still_obeys_by_the_ingest_token(server):
    key = keyed(server, "signals")
    config = config_of(server, key, server.secrets["BOTPLANE_INGEST_TOKEN"])
    with Bot(key.bot_id, config=config) as bot:
        bot.on("STOP")(lambda command: bot.stop())
        eventually(lambda: server.get(bot_path(key.bot_id))["last_seen"])
        stop = server.admin.post("/commands", json={"bot_id": key.bot_id, "command_type": "STOP"})
        assert not bot.sleep(30)
    assert server.get(f"/commands/{stop.json()['command_id']}")["status"] == "COMPLETED"


def test_where_no_token_is_asked_for_a_key_without_signals_is_no_hindrance(new_signal_server):
    server = new_signal_server(AUTH_MODE="none").start()
    key = keyed(server, "heartbeat", "commands", "data")
    with Bot(key.bot_id, config=config_of(server, key)) as bot:
        event_id = bot.signal("BTC", "long", price=42000, size=1).result(20)
    assert server.event(event_id)["source"] == key.bot_id
    assert keyed(server, "signals").http.get("/api/v1/events").json()["total"] == 0
