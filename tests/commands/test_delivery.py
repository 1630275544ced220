"""A command reaches its bot and no other, or the operator is told why it cannot."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from botplane.events.fleet import Schedule
from botplane.projections.commands.delivery import Delivery
from botplane.projections.commands.names import Reporter, living
from botplane.projections.commands.polls import RecordedPolls, poll_subject
from botplane.projections.fleet.health import Heard
from botplane.projections.fleet.state import BotState
from tests.support.commands import Bot, progress, send_many
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually


def problems(server, bot, command_id):
    """On the bot, on the command, and in the list of commands."""
    listed = server.get("/commands", bot_id=bot.id)["items"]
    shown = [server.get(bot_path(bot.id)), server.get(f"/commands/{command_id}"), listed[0]]
    return [each["delivery_problem"] for each in shown]


@pytest.mark.parametrize("fate", ["stopped", "deleted", "stopped namesake", "moved namesake"])
def test_a_bot_that_is_gone_keeps_no_command_from_its_successor(server, fate):
    old = Bot(server, instance_id=None if fate == "stopped namesake" else "")
    if fate == "deleted":
        server.admin.delete(bot_path(old.id)).raise_for_status()
    elif "stopped" in fate:
        old.beat(status="STOPPED")
    new = Bot(server, instance_id=old.id if "namesake" in fate else old.instance_id)
    body = {"instance_id": new.instance_id, "command_type": "FLATTEN"}
    by_instance = server.admin.post("/commands", json=body).json()
    assert by_instance["bot_id"] == new.id
    assert [by_instance["command_id"], new.order()] == new.pending()


def test_the_commands_of_a_replaced_bot_never_reach_its_successor(server):
    old = Bot(server, status="STOPPED")
    before = old.order("FLATTEN")
    new = Bot(server, instance_id=old.instance_id)
    after = old.order("FLATTEN")
    assert new.pending() == []
    assert old.pending(bot_id=old.id) == [before, after]


@pytest.mark.parametrize("status", ["RUNNING", "STOPPED"])
def test_a_bot_that_is_heard_from_again_gets_no_command_of_another(server, status):
    old = Bot(server, status="STOPPED")
    new = Bot(server, instance_id=old.instance_id)
    command_id = new.order("FLATTEN")
    assert problems(server, new, command_id) == [None] * 3
    old.beat(status=status)
    assert old.pending() == []
    for problem in problems(server, new, command_id):
        assert f"shares the instance id {new.instance_id} with {old.id}," in problem
    assert new.pending(bot_id=new.id) == [command_id]
    assert old.pending() == []
    assert problems(server, new, command_id) == [None] * 3
    assert "?bot_id=" in server.get(bot_path(old.id))["delivery_problem"]


def test_without_postgres_a_command_goes_out_once_the_other_bot_is_long_silent(bare):
    old = Bot(bare.api)
    new = Bot(bare.api, instance_id=old.instance_id)
    command_id = new.order()
    assert eventually(lambda: new.beat() or new.pending(bare.other.ingest)) == [command_id]
    body = {"instance_id": new.instance_id, "command_type": "FLATTEN"}
    assert bare.other.admin.post("/commands", json=body).json()["bot_id"] == new.id


@pytest.mark.parametrize(("minutes_ago", "shown"), [(1, False), (5, True)])
def test_a_bot_that_has_ceased_to_say_who_it_is_is_pointed_out(minutes_ago, shown):
    polls, now = RecordedPolls(None), datetime.now(UTC)
    for poll, name, ago in (("identified", "a", minutes_ago), ("ambiguous", "box", 0)):
        subject, time = poll_subject(poll, name), now - timedelta(minutes=ago)
        polls.note(SimpleNamespace(subject=subject, time=time, event=SimpleNamespace(value=poll)))
    reporters = SimpleNamespace(of=lambda bot_id: Reporter(bot_id, BotState(), "box", None))
    problem = Delivery(None, reporters, polls)._shared_name("a", lambda _: ["a", "b"])
    assert (problem is not None) == shown


def test_a_scheduled_bot_lives_between_its_runs():
    now = datetime.now(UTC)
    daily = BotState(
        schedule=Schedule(every_seconds=86_400, grace_seconds=60), scheduled_at=now - timedelta(9)
    )
    steady = Reporter("steady", BotState(), "host", Heard(now, "running"))

    def with_last_run(hours_ago):
        job = Reporter("job", daily, "host", Heard(now - timedelta(hours=hours_ago), "stopped"))
        return living([job, steady], timedelta(minutes=5), now)

    assert (with_last_run(5), with_last_run(25)) == (["job", "steady"], ["steady"])


def test_a_command_follows_a_bot_that_moves_or_says_that_it_cannot(server):
    bot = Bot(server)
    anywhere, here = bot.order(), bot.order(instance_id=(left := bot.instance_id))
    bot.instance_id = unique("inst")
    bot.beat()
    assert bot.pending() == bot.pending(None, bot.id) == [anywhere]
    on_bot, on_command, listed = problems(server, bot, here)
    assert (on_bot, on_command) == (None, listed)
    assert f"instance {left}, but the bot now reports the instance {bot.instance_id}" in on_command
    assert server.get(f"/commands/{anywhere}")["delivery_problem"] is None
    assert Bot(server, instance_id=left).pending() == []


@pytest.mark.parametrize("says_who", [True, False])
@pytest.mark.parametrize("cure", ["key", "no key"])
def test_a_bot_with_a_key_that_polls_with_the_token_is_pointed_out(server, says_who, cure):
    bot = Bot(server, keyed=True)
    assert server.get(bot_path(bot.id))["delivery_problem"] is None
    query = {"bot_id": bot.id} if says_who else {}
    assert bot.ask(server.ingest, **query).status_code == (403 if says_who else 200)
    command_id = bot.order()
    assert bot.pending(server.admin, bot_id=bot.id) == [command_id]
    for problem in problems(server, bot, command_id):
        assert "has a key, but polls with the ingest token" in problem
    assert command_id not in bot.ask(server.ingest, **query).text

    if cure == "key":
        assert bot.pending() == [command_id]
    else:
        server.admin.delete(bot_path(bot.id, f"/keys/{bot.key['id']}")).raise_for_status()
    assert problems(server, bot, command_id) == [None] * 3
    server.admin.post(bot_path(bot.id, "/keys")).raise_for_status()
    assert problems(server, bot, command_id) == [None] * 3


def test_refused_polls_show_through_every_process_and_cost_one_write(bare):
    bot, wire = Bot(bare.api), bare.api.wire()
    bare.api.admin.put(bot_path(bot.id))
    key = bare.api.admin.post(bot_path(bot.id, "/keys")).json()["api_key"]

    def writes():
        streams = wire.request("$JS.API.STREAM.LIST", {})["streams"]
        return sum(stream["state"]["last_seq"] for stream in streams)

    before = writes()
    for _ in range(20):
        assert bot.ask(bot_id=bot.id).status_code == 403
        assert bot.pending() == bot.pending(None, unique()) == bot.pending(bot_id=unique()) == []
    assert writes() == before + 1

    sent = send_many(bare.other, bot_ids=[bot.id])
    assert "ingest token" in progress(bare.other, sent, "/unobeyed")["items"][0]["detail"]
    assert len(bot.pending(bare.other.bearer(key))) == 1
    assert "not fetched" in progress(bare.api, sent, "/unobeyed")["items"][0]["detail"]
