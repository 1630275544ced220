"""One command to many bots: whom it reaches, and that it reaches each once whatever fails."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest

from botplane.events import commands as events
from botplane.events.fleet import heartbeat_subject
from tests.support.commands import FLEET_COMMANDS, Bot, progress, send_many
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually


def test_the_life_of_a_fleet_command(server):
    done, failed, deleted, idle = bots = [Bot(server) for _ in range(4)]
    bystander, ids = Bot(server), [bot.id for bot in bots]
    sent = send_many(server, "set_mode", bot_ids=ids * 2, payload={"mode": "PAPER"})
    assert sent == {"id": sent["id"], "total": 4, "skipped": 0}
    assert [[each["payload"] for each in bot.ask().json()] for bot in bots] == [
        [{"mode": "PAPER"}]
    ] * 4
    assert bystander.pending() == []

    assert done.ack(done.pending()[0], "COMPLETED") == 202
    assert failed.ack(failed.pending()[0], "FAILED", reason="Orders are open") == 202
    server.admin.delete(bot_path(deleted.id)).raise_for_status()
    assert progress(server, sent) == {
        "total": 4,
        "by_status": {"COMPLETED": 1, "FAILED": 1, "REVOKED": 1, "PENDING": 1},
        "outstanding": sorted(ids[1:]),
    }
    first, *rest = progress(server, sent, "/unobeyed")["items"]
    assert (first["bot_id"], first["outcome"]) == (idle.id, "awaited")
    assert server.get(f"/commands/{first['command_id']}")["status"] == "PENDING"
    assert "It answered FAILED: Orders are open" in [each["detail"] for each in rest]
    assert server.admin.get(f"{FLEET_COMMANDS}/{unique()}").status_code == 404


def test_only_stop_skips_stopped_bots_and_never_a_named_or_scheduled_one(server):
    here = {"exchange": (exchange := unique("venue"))}
    running, crashed = Bot(server, **here), Bot(server, status="CRASHED", **here)
    stopped, scheduled = (Bot(server, status="STOPPED", **here) for _ in range(2))
    server.admin.put(bot_path(scheduled.id, "/schedule"), json={"every_seconds": 3600})
    (starting := Bot(server, status="STOPPED", **here)).order("START")
    everyone = {running, crashed, stopped, scheduled, starting}
    for kind, choice, reached, skipped in [
        ("STOP", {"filter": {"exchange": exchange.upper()}}, everyone - {stopped}, 1),
        ("FLATTEN", {"filter": here}, everyone, 0),
        ("STOP", {"bot_ids": [stopped.id]}, {stopped}, 0),
        ("STOP", {"filter": here | {"health": "failing", "q": None}}, {crashed}, 0),
        ("STOP", {"filter": {"exchange": unique()}}, set(), 0),
    ]:
        sent = send_many(server, kind, **choice)
        assert (sent["total"], sent["skipped"]) == (len(reached), skipped)
        assert progress(server, sent)["outstanding"] == sorted(bot.id for bot in reached)


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({}, 422, "exactly one of all, bot_ids and filter"),
        ({"filter": None}, 422, "exactly one"),
        ({"all": True, "filter": {"q": "a"}}, 422, "exactly one"),
        ({"all": True, "filtre": {"q": "a"}}, 422, "filtre"),
        ({"all": False}, 422, "all: must be true"),
        ({"all": "no"}, 422, "all:"),
        ({"bot_ids": []}, 422, "bot_ids"),
        ({"bot_ids": ["nobody"]}, 404, "no such bot: nobody"),
        ({"filter": {}}, 422, "filter: must not be empty"),
        ({"filter": {"q": None, "state": None}}, 422, "filter: must not be empty"),
        ({"filter": {"q": " "}}, 422, "filter.q"),
        ({"filter": {"state": "RUNNING", "exchange": ""}}, 422, "filter.exchange"),
        ({"filter": {"exchnage": "binance"}}, 422, "filter.exchnage"),
        ({"filter": {"sort": "name"}}, 422, "filter.sort"),
        ({"all": True, "expires_at": "2020-01-01T00:00:00Z"}, 422, "expires_at"),
    ],
)
def test_a_slip_sends_nothing(server, fields, status, cause):
    bot = Bot(server)
    if fields.get("bot_ids"):
        fields = {"bot_ids": [bot.id, *fields["bot_ids"]]}
    response = server.admin.post(FLEET_COMMANDS, json={"command_type": "STOP"} | fields)
    assert (response.status_code, cause in response.json()["detail"]) == (status, True)
    assert bot.pending() == []


def test_one_id_is_one_command_through_any_process(bare):
    bot = Bot(bare.api, exchange=(exchange := unique()))
    request = {"id": unique("a.b/c"), "filter": {"exchange": exchange}}
    with ThreadPoolExecutor(6) as threads:
        answers = list(
            threads.map(lambda api: send_many(api, **request), [bare.api, bare.other] * 3)
        )
    latecomer = Bot(bare.api, exchange=exchange)
    answers.append(send_many(bare.api, **request))
    assert answers == [{"id": request["id"], "total": 1, "skipped": 0}] * 7
    assert (len(eventually(bot.pending)), latecomer.pending()) == (1, [])
    other = bare.api.admin.post(FLEET_COMMANDS, json=request | {"command_type": "FLATTEN"})
    assert other.status_code == 409


def stored_commands(wire):
    return wire.request("$JS.API.STREAM.INFO.BOTPLANE_COMMANDS")["state"]["messages"]


def leave_unsent(api, bot, expires_at, headers=b""):
    """What a process leaves that dies as soon as it has stored the request."""
    about, wire = {"fleet_command_id": unique()}, api.wire("botplane")
    target = events.Target(bot_id=bot.id, life=0, instance_id=bot.instance_id, shared=False)
    issued = events.FleetCommandIssued(
        **about,
        **{"command_type": "STOP", "payload": {}, "chosen_by": "all", "filter": None},
        **{"fingerprint": "", "total": 1, "skipped": 0, "issued_by": "admin"},
        **{"issued_at": expires_at - timedelta(minutes=5), "expires_at": expires_at},
        **{"commands_after": 0, "fleet_after": 0},
    )
    for event in (events.FleetCommandAddressed(**about, targets=[target]), issued):
        wire.request(events.fleet_command_subject(issued.fleet_command_id), event.encode(), headers)
    return {"id": issued.fleet_command_id}


def test_one_that_is_finished_after_its_expiry_is_not_delivered(server):
    bot = Bot(server)
    sent = leave_unsent(server, bot, datetime.now(UTC) - timedelta(seconds=1))
    assert progress(server, sent)["by_status"] == {"EXPIRED": 1}
    (command,) = eventually(lambda: server.get("/commands", bot_id=bot.id)["items"])
    assert (command["status"], bot.pending()) == ("EXPIRED", [])
    assert progress(server, sent)["by_status"] == {"EXPIRED": 1}


def test_a_later_command_does_not_overtake_one_that_is_unfinished(bare):
    bot = Bot(bare.api)
    leave_unsent(bare.api, bot, datetime.now(UTC) + timedelta(minutes=5))
    bot.order("START")
    assert [each["command_type"] for each in bot.ask().json()] == ["STOP", "START"]


@pytest.mark.parametrize("finisher", ["another process", "another admin's request"])
@pytest.mark.parametrize("actor", ["ada", None])
def test_its_parts_are_by_whoever_sent_it_whoever_finishes_it(server, actor, finisher):
    bot, header = Bot(server), f"NATS/1.0\r\nBotplane-Actor: {actor}\r\n\r\n".encode()
    leave_unsent(server, bot, datetime.now(UTC) + timedelta(minutes=5), header if actor else b"")
    if finisher == "another admin's request":
        Bot(server).order("START")
    query = {"bot_id": bot.id, "type": "command.issued"}
    (part,) = eventually(lambda: server.get("/api/v1/log", **query)["items"])
    assert part["actor"] == actor


def test_ten_thousand_get_it_once_though_the_process_is_killed(bare):
    api, wire = bare.api, bare.api.wire()
    ids = [f"many-{number:05}".ljust(128, "x") for number in range(10_000)]
    for bot_id in ids:
        wire.publish(heartbeat_subject(bot_id), {"bot_id": bot_id, "exchange": "many"})
    wire.request(heartbeat_subject("last"), json.dumps({"bot_id": "last"}).encode())
    request = {"id": "many", "command_type": "STOP", "filter": {"exchange": "many"}}
    too_much = api.admin.post(FLEET_COMMANDS, json=request | {"payload": {"a": "b" * 10_000}})
    assert (too_much.status_code, "payload" in too_much.text) == (422, True)

    before = stored_commands(wire)
    bare.other.stop()
    with ThreadPoolExecutor() as threads:
        threads.submit(api.admin.post, FLEET_COMMANDS, json=request)
        deadline = time.monotonic() + 60
        while stored_commands(wire) == before:  # with no pause, to catch it halfway
            assert time.monotonic() < deadline
        api.process.kill()
    api.process.wait()
    assert before < stored_commands(wire) < before + 10_000

    for each in (api, bare.other):
        each.launch()
    eventually(lambda: stored_commands(wire) >= before + 10_000, 60)
    for each in (api, bare.other):
        each.attach(ready=False)
    sent = api.admin.post(FLEET_COMMANDS, json=request).json()
    assert sent == {"id": "many", "total": 10_000, "skipped": 0}
    assert progress(bare.other, sent) == {
        "total": 10_000,
        "by_status": {"PENDING": 10_000},
        "outstanding": ids,
    }
    for bot_id in (ids[0], ids[-1]):
        assert len(api.ingest.get(f"/instances/{bot_id}/commands/pending").json()) == 1
    assert stored_commands(wire) == before + 10_000
