"""Commands: who gets one, for how long, and what may be said of it."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest

from tests.support.commands import Bot, send_many
from tests.support.outages import postgres_down
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually


def status_of(server, command_id):
    return server.get(f"/commands/{command_id}")["status"]


def test_the_life_of_a_command(server):
    bot = Bot(server)
    body = {"instance_id": bot.instance_id, "command_type": "set_mode", "payload": {"mode": "LIVE"}}
    issued = server.admin.post("/commands", json=body)
    assert issued.status_code == 202
    command = issued.json()
    assert (command["bot_id"], command["status"]) == (bot.id, "PENDING")
    life = [datetime.fromisoformat(command[key]) for key in ("issued_at", "expires_at")]
    assert life[1] - life[0] == timedelta(minutes=5)
    assert server.get(f"/commands/{command['command_id']}") == command

    second = bot.order("FLATTEN")
    keys = ("command_id", "instance_id", "command_type", "issued_at", "expires_at", "payload")
    assert bot.ask().json()[0] == {key: command[key] for key in keys}
    first = command["command_id"]
    assert bot.pending() == [first, second]

    assert bot.ack(first, "accepted") == 202
    assert bot.pending() == [second]
    assert bot.ack(first, "FAILED", reason="Orders are open", timestamp="ignored") == 202
    shown = server.get(f"/commands/{first}")
    assert shown["status"] == "FAILED"
    acks = [(ack["status"], ack["reason"]) for ack in shown["acks"]]
    assert acks == [("ACCEPTED", None), ("FAILED", "Orders are open")]

    listed = server.get("/commands", bot_id=bot.id)["items"]
    assert [each["command_id"] for each in listed] == [second, first]
    assert server.get("/commands", instance_id=bot.instance_id, status="pending")["total"] == 1
    eventually(lambda: server.timeline(bot.id).count("command.acked") == 2)


def test_an_ended_command_stays_as_it_ended(server):
    bot = Bot(server)
    assert bot.ack(command_id := bot.order(), "COMPLETED") == 202
    again = ("COMPLETED", "REJECTED_DUPLICATE", "FAILED", "ACCEPTED", "DONE")
    assert [bot.ack(command_id, status) for status in again] == [202, 202, 409, 409, 422]
    assert len(server.get(f"/commands/{command_id}")["acks"]) == 1


def test_a_command_to_an_offline_bot_expires_and_is_never_delivered(server):
    bot, soon = Bot(server), datetime.now(UTC) + timedelta(seconds=3)
    command_id = bot.order(expires_at=soon.isoformat())
    assert status_of(server, command_id) == "PENDING"
    eventually(lambda: status_of(server, command_id) == "EXPIRED")
    assert bot.pending() == bot.pending(wait=0.1) == []
    assert bot.ack(command_id, "ACCEPTED") == 409
    assert server.get("/commands", bot_id=bot.id, status="EXPIRED")["total"] == 1


def test_a_key_neither_sees_nor_acks_the_commands_of_another_bot(server):
    victim = Bot(server, keyed=True)
    command_id = victim.order(instance_id=victim.instance_id)
    impostor = Bot(server, keyed=True, instance_id=victim.instance_id)
    for http in (impostor.http, server.ingest):
        assert victim.pending(http) == victim.pending(http, victim.id) == []
        assert victim.ask(http, bot_id=victim.id).status_code == 403
        assert victim.ack(command_id, "COMPLETED", http) == 404
        assert http.get(f"/commands/{command_id}").status_code == 401
    assert victim.pending() == [command_id]


def test_bots_that_share_an_instance_id_get_only_their_own(server):
    one = Bot(server)
    other = Bot(server, instance_id=one.instance_id)
    body = {"instance_id": one.instance_id, "command_type": "FLATTEN"}
    assert server.admin.post("/commands", json=body).status_code == 409
    commands = [one.order("FLATTEN"), one.order("FLATTEN", instance_id=one.instance_id)]
    assert other.pending() == other.pending(bot_id=other.id) == []
    assert one.pending(bot_id=one.id) == commands

    nameless = Bot(server, instance_id=None)
    namesake = Bot(server, instance_id=nameless.id)
    assert [nameless.order("FLATTEN")] == nameless.pending(bot_id=nameless.id)
    assert namesake.pending() == []


def test_of_two_processes_of_a_bot_one_may_accept(server):
    bot = Bot(server)
    command_id = bot.order("FLATTEN")
    assert [bot.ack(command_id, "ACCEPTED", claim=c) for c in "aba"] == [202, 409, 202]
    assert [bot.ack(command_id, "FAILED", claim=c) for c in "ba"] == [409, 202]


def test_a_command_follows_its_bot_unless_it_names_an_instance(server):
    bot = Bot(server, keyed=True)
    anywhere, here = bot.order(), bot.order(instance_id=bot.instance_id)
    assert bot.pending() == [anywhere, here]
    assert bot.pending(None, "after-a-restart") == [anywhere]
    nameless = Bot(server, instance_id=None)
    assert [nameless.order()] == nameless.pending()


def test_a_long_poll_answers_when_a_command_comes_and_not_to_a_revoked_key(server):
    bot, fired = Bot(server, keyed=True), Bot(server, keyed=True)
    before = server.metric("botplane_open_streams")
    with ThreadPoolExecutor() as threads:
        polls = [threads.submit(each.ask, wait=25) for each in (bot, fired)]
        eventually(lambda: server.metric("botplane_open_streams") >= before + 2)
        server.admin.post(bot_path(fired.id, "/keys"))
        server.admin.delete(bot_path(fired.id, f"/keys/{fired.key['id']}"))
        command_id, _ = bot.order(), fired.order()
        assert [each["command_id"] for each in polls[0].result().json()] == [command_id]
        assert polls[1].result().status_code == 401


def test_deleting_a_bot_revokes_its_commands(server):
    bot = Bot(server)
    command_id = bot.order()
    server.admin.delete(bot_path(bot.id)).raise_for_status()
    server.beat(bot.id, instance_id=bot.instance_id)
    assert bot.pending() == []
    assert status_of(server, command_id) == "REVOKED"
    assert bot.ack(command_id, "ACCEPTED") == 409
    assert [bot.order()] == bot.pending()


def test_of_many_with_one_id_one_is_issued(server):
    body = {"bot_id": Bot(server).id, "command_type": "STOP", "command_id": unique("a.b/c")}
    with ThreadPoolExecutor(8) as threads:
        answers = threads.map(lambda _: server.admin.post("/commands", json=body), range(8))
    assert sorted(answer.status_code for answer in answers) == [202] + [409] * 7
    assert status_of(server, quote(body["command_id"], safe="")) == "PENDING"


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({"bot_id": None}, 422, "bot_id or instance_id"),
        ({"bot_id": "nobody"}, 404, "Bot not found"),
        ({"bot_id": None, "instance_id": "nowhere"}, 404, "instance id"),
        ({"command_type": "DANCE"}, 422, "command_type"),
        ({"expires_at": "2020-01-01T00:00:00Z"}, 422, "expires_at"),
        ({"issued_at": "2020-01-01T00:00:00Z"}, 422, "has passed"),
        ({"payload": {"x": "y" * 70_000}}, 422, "payload"),
    ],
)
def test_a_bad_command_is_refused_with_its_cause(server, fields, status, cause):
    body = {"bot_id": Bot(server).id, "command_type": "STOP"} | fields
    response = server.admin.post("/commands", json=body)
    assert (response.status_code, cause in response.json()["detail"]) == (status, True)


def test_a_bot_can_be_stopped_without_the_database(new_server):
    bot = Bot(server := new_server().start(), keyed=True)
    with postgres_down(server):
        command_id = bot.order()
        assert bot.pending() == [command_id]
        assert bot.ack(command_id, "COMPLETED") == 202
    eventually(lambda: status_of(server, command_id) == "COMPLETED", 60)


def test_a_full_queue_keeps_no_stop_from_a_bot(server):
    bot = Bot(server)
    for _ in range(100):
        bot.order("SYNC_BALANCE")
    body = {"bot_id": bot.id, "command_type": "SYNC_BALANCE"}
    assert server.admin.post("/commands", json=body).status_code == 409
    assert bot.order("STOP") == bot.pending()[100]
    assert send_many(server, "STOP", bot_ids=[bot.id])["total"] == 1
    assert len(bot.pending()) == 102
