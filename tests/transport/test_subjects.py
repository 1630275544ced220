"""Commands, acks, signals and decisions on a bot's own subjects."""

from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from jsonschema import Draft202012Validator

from tests.support.commands import send_many
from tests.support.nats_bots import SIGNAL, NatsBot
from tests.support.server import bot_path
from tests.support.signals import receive
from tests.support.waiting import eventually

ACCEPTED = {"status": "accepted"}


def until(wire, command_id):
    """The ids of the commands that come before that one."""
    return list(iter(lambda: wire.receive()["command_id"], command_id))


def test_a_command_comes_as_over_http_and_again_until_it_is_acked(server):
    bot = NatsBot(server)
    bot.beat(instance_id="i-1")
    wire, command_id = bot.listen("commands"), bot.order("SET_MODE", payload={"mode": "PAPER"})
    polled = server.bearer(bot.key["api_key"]).get("/instances/i-1/commands/pending").json()
    assert [wire.receive()] == polled == [wire.receive()]

    assert bot.ack(command_id, "completed", reason="Done") == ACCEPTED
    eventually(lambda: server.get(f"/commands/{command_id}")["status"] == "COMPLETED")
    later = bot.listen("commands")
    assert until(later, bot.order()) == []
    timeline = server.get(bot_path(bot.id, "/timeline"))["items"]
    assert [e["actor"] for e in timeline if e["type"] == "command.acked"] == [bot.id]


def test_a_bot_that_subscribes_later_gets_what_waits_oldest_first(server):
    bot = NatsBot(server)
    wire = bot.connect()
    expiry = datetime.now(UTC) + timedelta(seconds=0.5)
    expired = bot.order(expires_at=expiry.isoformat())
    waiting = [bot.order(kind) for kind in ("SAFE_MODE", "FLATTEN", "STOP")]
    eventually(lambda: server.get(f"/commands/{expired}")["status"] == "EXPIRED")
    wire.subscribe(bot.subject("commands"))
    assert [wire.receive()["command_id"] for _ in waiting] == waiting
    assert bot.ack(expired, "ACCEPTED") == {"error": "This command has expired", "code": 409}


def test_a_pinned_command_waits_for_its_instance(server):
    bot = NatsBot(server)
    bot.beat(instance_id="old")
    pinned = bot.order(instance_id="new")
    wire, follows = bot.listen("commands"), bot.order("FLATTEN")
    assert until(wire, follows) == []
    bot.ack(follows, "COMPLETED")
    bot.beat(instance_id="new")
    command = bot.listen("commands").receive()
    assert (command["command_id"], command["instance_id"]) == (pinned, "new")


def test_a_fleet_command_reaches_each_bot_and_none_from_before_a_deletion(server):
    bots = [NatsBot(server) for _ in range(3)]
    bots[0].order("FLATTEN")
    server.admin.delete(bot_path(bots[0].id)).raise_for_status()
    bots[0] = NatsBot(server, bots[0].id)
    wires = [bot.listen("commands") for bot in bots]
    send_many(server, bot_ids=[bot.id for bot in bots])
    assert [wire.receive()["command_type"] for wire in wires] == ["STOP"] * 3


def test_acks_follow_the_rules_of_http(server):
    bot, other = NatsBot(server), NatsBot(server)
    command_id = bot.order()
    assert other.ack(command_id, "COMPLETED") == bot.ack("unknown", "COMPLETED")
    assert other.ack(command_id, "COMPLETED")["code"] == 404
    assert bot.ack(command_id, "ACCEPTED", claim="one") == ACCEPTED
    assert bot.ack(command_id, "ACCEPTED", claim="two")["code"] == 409
    assert [bot.ack(command_id, "COMPLETED") for _ in range(2)] == [ACCEPTED] * 2
    assert bot.ack(command_id, "FAILED")["code"] == 409


def test_taking_commands_over_nats_ends_a_delivery_problem(server):
    bot = NatsBot(server)
    command_id = bot.order()
    server.ingest.get(f"/instances/{quote(bot.id, safe='')}/commands/pending")
    assert "ingest token" in server.get(f"/commands/{command_id}")["delivery_problem"]
    bot.listen("commands").receive()
    eventually(lambda: server.get(f"/commands/{command_id}")["delivery_problem"] is None)


@pytest.mark.parametrize(
    ("channel", "body", "code", "named"),
    [
        ("ack", b"", 400, "JSON"),
        ("ack", {"status": "COMPLETED"}, 422, "command_id"),
        ("ack", {"command_id": "c", "status": "DONE"}, 422, "status"),
        ("signal", b"\xff", 400, "JSON"),
        ("signal", SIGNAL | {"size": -1}, 422, "size"),
        ("signal", SIGNAL | {"source": "another"}, 403, "source"),
        ("signal", b" " * (2**20 + 1), 413, "limit"),
    ],
    ids=range(7),
)
def test_a_bad_request_is_told_why(server, channel, body, code, named):
    bot = NatsBot(server)
    reply = bot.request(bot.subject(channel), body)
    assert reply["code"] == code
    assert named in reply["error"]


def test_a_signal_is_the_bots_and_its_decision_comes_to_that_bot_alone(judge):
    bot, other = NatsBot(judge), NatsBot(judge)
    own, others = bot.listen("decisions"), other.listen("decisions")
    assert own.flush() == others.flush() == []
    with judge.socket() as socket:
        receipt = bot.signal(idempotency_key="once")
        assert own.receive() == receive(socket)
    assert judge.event(receipt["event_id"])["source"] == bot.id
    assert bot.signal(idempotency_key="once") == receipt
    assert bot.signal(idempotency_key="once", size=2)["code"] == 409
    assert other.signal(idempotency_key="once")["event_id"] == others.receive()["event_id"]
    assert own.flush() == []


def test_signals_over_nats_and_http_share_the_keys_rate(new_server):
    bot = NatsBot(server := new_server(RATE_LIMIT_BURST=1, RATE_LIMIT_PER_MIN=1).start())
    server.bearer(bot.key["api_key"]).post("/api/v1/bot/signals", json=SIGNAL).raise_for_status()
    refusal = bot.signal()
    assert (refusal["code"], 0 < refusal["retry_after"] <= 60) == (429, True)


def test_the_asyncapi_document_describes_what_is_sent(judge):
    document = judge.anyone.get("/asyncapi.json").json()

    def check(channel, message):
        payloads = [each["payload"] for each in document["channels"][channel]["messages"].values()]
        schema = {"anyOf": payloads, "components": document["components"]}
        Draft202012Validator(schema).validate(message)

    bot = NatsBot(judge, "documented")
    for name in ("commands", "ack", "signal", "decisions"):
        assert document["channels"][f"bot_{name}"]["address"].format(id=bot.id) == bot.subject(name)
    commands, decisions = bot.listen("commands"), bot.listen("decisions")
    command_id = bot.order()
    check("bot_commands", commands.receive())
    check("bot_ack_reply", bot.ack(command_id, "COMPLETED"))
    check("bot_ack_reply", bot.ack(command_id, "FAILED"))
    check("bot_signal", SIGNAL)
    check("bot_signal_reply", bot.signal())
    check("bot_decisions", decisions.receive())
