"""Deleting many bots at once, and the limit on how many there are."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from botplane.events.fleet import BotFirstSeen, BotWentStale, Heartbeat, Sighting, bot_subject
from botplane.projections.fleet.from_log import all_bots
from botplane.projections.fleet.registry import BotRegistry
from botplane.projections.instances.registry import InstanceRegistry
from botplane.runtime.services import Services
from tests.support.bots import AlertingServer
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

PATH = "/api/v1/fleet/delete"


def delete(server, **body):
    response = server.admin.post(PATH, json=body)
    assert response.status_code == 200, response.text
    return response.json()


def listed(server, **query):
    server.settle()
    return [bot["bot_id"] for bot in server.get("/bots", **query)["items"]]


def open_incidents(server):
    return [each["kind"] for each in server.get("/api/v1/incidents", status="unresolved")["items"]]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({}, "exactly one"),
        ({"all": True, "filter": {"q": "a"}}, "exactly one"),
        ({"all": False}, "all"),
        ({"filter": {}}, "must not be empty"),
        ({"filter": {"seen_once": None}}, "must not be empty"),
        ({"filter": {"q": " "}}, "must not be blank"),
        ({"filter": {"q": "a", "seen_onse": True}}, "seen_onse"),
        ({"filter": {"first_seen_after": ""}}, "first_seen_after"),
        ({"filter": {"first_seen_after": "20260214"}}, "must be a time"),
        ({"filter": {"q": "nobody", "first_seen_after": "202602140830"}}, "must be a time"),
        ({"filter": {"q": "nobody"}, "dryrun": True}, "dryrun"),
        ({"filter": {"q": "nobody"}, "dry_run": None}, "dry_run"),
    ],
)
def test_a_request_that_may_be_a_slip_is_refused(server, body, cause):
    response = server.admin.post(PATH, json=body)
    assert response.status_code == 422
    assert cause in response.json()["detail"]


@pytest.mark.parametrize(
    ("path", "body"), [(PATH, {"filter": {"q": "nobody"}}), ("/api/v1/prune", {"before": "999d"})]
)
def test_a_dry_run_in_the_query_is_not_taken_for_a_real_one(server, path, body):
    response = server.admin.post(path, params={"dry_run": "true"}, json=body)
    assert response.status_code == 422
    assert "dry_run" in response.json()["detail"]


async def test_a_bot_whose_samples_were_trimmed_is_silent_only_if_the_watchdog_says_so(log):
    now = datetime.now(UTC)
    for bot_id, kinds in (("dead", [BotFirstSeen, BotWentStale]), ("living", [BotFirstSeen])):
        last = Sighting(at=now - timedelta(days=1), heartbeat=Heartbeat(bot_id=bot_id))
        events = [kind(bot_id=bot_id, last=last) for kind in kinds]
        await log.append(bot_subject(bot_id), events, expect=0)
    bots, instances, services = BotRegistry(log), InstanceRegistry(log), Services()
    services.start("bots", bots.follow)
    services.start("instances", instances.follow)
    try:
        found = await all_bots(log, bots, instances, timedelta(minutes=5), now)
    finally:
        await services.stop()
    assert [(bot.health, bot.degraded) for bot in found] == [("silent", True), ("healthy", False)]


def test_bots_seen_once_go_with_their_samples_and_the_others_stay(server):
    group = unique("group")
    once, twice, registered = (f"{group}.{name}" for name in ("once", "twice", "registered"))
    for bot_id in (once, twice, twice, registered):
        server.beat(bot_id)
    server.admin.put(bot_path(registered), json={})
    wanted = {"q": group, "seen_once": True}
    expected = {"total": 1, "skipped": 0, "bot_ids": [once]}

    assert delete(server, filter=wanted, dry_run=True) == expected | {"dry_run": True}
    assert listed(server, q=group) == [once, registered, twice]
    assert delete(server, filter=wanted) == expected | {"dry_run": False}
    assert [bot["bot_id"] for bot in server.get("/bots", q=group)["items"]] == [registered, twice]
    eventually(lambda: server.get("/api/v1/log", domain="heartbeats", bot_id=once)["total"] == 0)
    assert delete(server, filter=wanted)["total"] == 0
    server.beat(once)
    assert server.bot(once)


def test_the_command_line_deletes_bots_first_seen_after_a_time(server):
    group = unique("group")
    server.beat(old := f"{group}-old")
    since = datetime.now(UTC).isoformat()
    server.beat(new := f"{group}-new")
    server.beat(old)
    arguments = ("delete", "--search", group, "--first-seen-after", since)
    assert server.cli(*arguments, "--dry-run").stdout == f"Would delete 1 bot\n  {new}\n"
    assert json.loads(server.cli(*arguments, "--json").stdout)["bot_ids"] == [new]
    assert listed(server, q=group) == [old]
    assert server.cli("delete").returncode == 2


def test_named_bots_are_deleted_all_or_none_and_lose_their_keys(server):
    server.beat(bot_id := unique())
    key = server.admin.post(bot_path(bot_id, "/keys")).json()["api_key"]
    assert server.admin.post(PATH, json={"bot_ids": [bot_id, unique()]}).status_code == 404
    assert delete(server, bot_ids=[bot_id])["total"] == 1
    assert server.bearer(key).post("/ingest/heartbeat", json={"bot_id": bot_id}).status_code == 401


def test_a_managed_instance_is_not_deleted(new_server):
    server = new_server().start()
    created = server.admin.post("/api/v1/instances", json={"display_name": "Managed"})
    assert created.is_success, created.text
    name = created.json()["name"]
    eventually(lambda: listed(server, q=name))
    assert server.admin.post(PATH, json={"bot_ids": [name]}).status_code == 409
    answer = delete(server, filter={"q": name})
    assert (answer["total"], answer["skipped"], listed(server, q=name)) == (0, 1, [name])


def test_a_full_fleet_takes_no_new_bot_until_room_is_made(tmp_path):
    with AlertingServer(tmp_path, BOTPLANE_MAX_BOTS=3) as server:
        wire, token = server.start().wire(), server.secrets["BOTPLANE_INGEST_TOKEN"]
        for bot_id in "abc":
            server.beat(bot_id)
        for refused in (
            server.ingest.post("/ingest/heartbeat", json={"bot_id": "d"}),
            server.anyone.get(f"/ping/{token}/d"),
        ):
            assert refused.status_code == 429
            assert "BOTPLANE_MAX_BOTS" in refused.json()["detail"]
        server.webhook.awaits("BOTPLANE_MAX_BOTS")
        wire.request("botplane.heartbeat.e", {"bot_id": "e"})
        assert server.admin.put(bot_path("registered"), json={}).status_code == 200
        for bot_id in ("a", "registered"):
            server.beat(bot_id, version="2")
        server.await_timeline("a", "bot.first_seen", "bot.version_changed")
        assert listed(server) == ["a", "b", "c", "registered"]
        assert server.admin.get(bot_path("e")).status_code == 404
        assert delete(server, all=True, dry_run=True)["total"] == 4

        delete(server, bot_ids=["a", "b", "c"])
        eventually(lambda: not open_incidents(server))
        assert listed(server) == ["registered"]
        for number in range(20):
            wire.publish(f"botplane.heartbeat.n{number}", {"bot_id": f"n{number}"})
        eventually(lambda: open_incidents(server) == ["platform"])
        assert listed(server) == ["n0", "n1", "registered"]
        assert server.cli("replay", "--verify", "heartbeats", "fleet").returncode == 0
        assert server.cli("replay", "heartbeats", "fleet").returncode == 0
        assert listed(server) == ["n0", "n1", "registered"]
