"""Health, and the one incident that each way of breaking opens, from real bots to a webhook."""

import json
import shlex
import signal
import sys
from datetime import UTC, datetime, timedelta

import pytest

from botplane.core.log.log import Log
from botplane.events.commands import COMMANDS, CommandIssued, command_subject
from botplane.events.fleet import HEARTBEATS, heartbeat_subject
from botplane.projections.fleet import from_log
from botplane.projections.fleet.answers import BotSelection
from botplane.projections.fleet.registry import BotRegistry
from botplane.projections.instances.registry import InstanceRegistry
from botplane.runtime.domains import STREAMS
from botplane.runtime.services import Services
from tests.support.bots import PRELUDE, AlertingServer
from tests.support.outages import postgres_down
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

RUNS = "with bot:\n  while bot.sleep(60): pass"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with AlertingServer(tmp_path_factory.mktemp("health")) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.mark.parametrize(
    ("status", "health", "detail"),
    [
        (None, "healthy", None),
        ("warming up", "healthy", None),
        ("Stopped", "stopped", "It reported STOPPED: why"),
        ("error", "failing", "It reported ERROR: why"),
        (" Crashed ", "failing", "It reported CRASHED: why"),
        ("FAILED", "failing", "It reported FAILED: why"),
        ("paused", "paused", "It reported PAUSED: why"),
        ("safe_mode", "paused", "It reported SAFE_MODE: why"),
    ],
)
def test_a_status_word_counts_in_any_letter_case(server, status, health, detail):
    server.beat(bot_id := unique(), status=status, message="why", exchange="Kraken")
    assert server.await_health(bot_id, health)["health_detail"] == detail
    (listed,) = server.get("/api/v1/bots", q=bot_id, health=health.upper())["items"]
    (in_contract,) = server.get("/bots", q=bot_id)["items"]
    assert listed == in_contract | {"health": health, "health_detail": detail}


@pytest.mark.parametrize(
    ("fields", "message", "run_id"),
    [
        (b'"message": 42, "run_id": 1234', "42", "1234"),
        (b'"message": {"code": 7}, "run_id": ["a"]', '{"code":7}', None),
        (b'"message": "a\\u0000b\\ud800", "run_id": true', "a\ufffdb\ufffd", None),
        (b'"message": "caf\xe9", "run_id": ""', "caf\ufffd", None),
        (b'"message": "line 1\nline 2"', "line 1\nline 2", None),
        (b'"message": NaN, "run_id": 1e999, "ping": []', None, None),
        (b'"message": ' + b"[" * 100 + b"]" * 100, None, None),
        (f'"message": "a{"é" * 5000}"'.encode(), "a" + "é" * 511, None),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("over", ["http", "nats"])
def test_a_new_field_never_costs_the_heartbeat(server, over, fields, message, run_id):
    body = b'{"bot_id": "%s", "symbol": "BTC", %s}' % ((bot_id := unique()).encode(), fields)
    if over == "http":
        assert server.ingest.post("/ingest/heartbeat", content=body).status_code == 202
    else:
        server.wire().request(heartbeat_subject(bot_id), body)
    bot = server.get(bot_path(bot_id))
    assert (bot["symbol"], bot["message"], bot["run_id"]) == ("BTC", message, run_id)


def test_a_crash_is_told_with_its_error_and_so_is_the_recovery(server):
    with server.running(bot_id := unique(), "with bot: raise ValueError('no price for BTC')"):
        (alert,) = server.webhook.awaits(f"{bot_id} reported CRASHED")
    assert "ValueError: no price for BTC" in alert["message"]
    assert "no price for BTC" in server.await_health(bot_id, "failing")["health_detail"]
    with server.running(bot_id, RUNS):
        server.webhook.awaits(f"{bot_id} is no longer failing")
        server.await_health(bot_id, "healthy")
    assert [each["kind"] for each in server.incidents(bot_id)] == ["bot_failing"]


def test_a_bot_that_is_killed_three_times_is_in_a_crash_loop_until_it_stops_cleanly(server):
    bot_id, seen = unique(), {None}

    def is_new():
        run_id = server.get(bot_path(bot_id))["run_id"]
        return run_id not in seen and not seen.add(run_id)

    for _ in range(3):
        with server.running(bot_id, RUNS):
            eventually(is_new)
    assert server.await_health(bot_id, "healthy")
    with server.running(bot_id, RUNS) as fourth:
        server.webhook.awaits(f"{bot_id} is in a crash loop")
        assert "crash loop" in server.await_health(bot_id, "failing")["health_detail"]
        fourth.send_signal(signal.SIGTERM)
        server.webhook.awaits(f"{bot_id} was stopped")
    assert [each["kind"] for each in server.incidents(bot_id)] == ["crash_loop"]


def test_crashes_too_brief_to_see_are_one_crash_loop(server):
    wire, bot_id = server.wire(), unique()
    for run_id in "abcde":
        for fields in ({"status": "crashed", "message": "KeyError: 'px'"}, {}):
            run = run_id + "+" * (not fields)
            wire.publish(heartbeat_subject(bot_id), {"bot_id": bot_id, "run_id": run, **fields})
    (incident,) = server.await_open(bot_id, "crash_loop")
    assert "KeyError: 'px'" in incident["summary"]


def test_two_processes_on_one_id_are_told_and_fill_no_log(server):
    with server.running(bot_id := unique(), RUNS), server.running(bot_id, RUNS) as second:
        server.webhook.awaits(f"{bot_id} has two processes on one id")
        assert len(server.timeline(bot_id)) < 10
        assert server.get(bot_path(bot_id))["health"] == "failing"
        second.kill()
        server.webhook.awaits(f"{bot_id} has one process again")
        server.await_health(bot_id, "healthy")
    assert [each["kind"] for each in server.incidents(bot_id)] == ["duplicate_bot"]


def test_rolling_restarts_are_no_trouble(server):
    bot_id = unique()
    server.beat(bot_id, run_id="0")
    for old, new in ("01", "12", "23", "34"):
        for run_id in (new, old, new, old):
            server.beat(bot_id, run_id=run_id)
        server.beat(bot_id, run_id=old, status="STOPPED")
        server.beat(bot_id, run_id=new)
    server.flush_detector()
    assert (server.bot(bot_id)["health"], server.incidents(bot_id)) == ("healthy", [])


@pytest.mark.parametrize(
    ("heard", "health"),
    [
        ("abA", "healthy"),
        ("abaA", "healthy"),
        ("ababB", "healthy"),
        ("abB", "stopped"),
        ("abAB", "stopped"),
        ("abaAB", "stopped"),
    ],
)
def test_a_bot_is_stopped_only_when_no_process_of_it_may_run_on(server, heard, health):
    """Each letter is a heartbeat of that run. A capital says STOPPED."""
    bot_id = unique()
    for run in heard:
        server.beat(bot_id, run_id=run.lower(), status="STOPPED" if run.isupper() else None)
    server.flush_watchdog()
    assert server.bot(bot_id)["health"] == health


@pytest.mark.parametrize("survivor", "ab")
def test_a_duplicate_is_over_once_whichever_process_is_left(server, survivor):
    bot_id = unique()
    for run_id in "abababab":
        server.beat(bot_id, run_id=run_id)
    eventually(
        lambda: server.beat(bot_id, run_id=survivor) or "bot.stable" in server.timeline(bot_id)
    )
    server.beat(bot_id, run_id=survivor)
    server.flush_watchdog()
    assert server.timeline(bot_id)[-2:] == ["bot.unstable", "bot.stable"]


async def test_the_log_alone_gives_the_same_list_as_the_tables(server):
    """With whatever the tests above have left, and some more."""
    server.admin.put(bot_path("never"), json={"name": "Örebro"})
    for bot_id, fields in {"late": {}, "done": {"status": "STOPPED"}, "gone": {}}.items():
        server.beat(bot_id, exchange="kraken", **fields)
        schedule = {"every_seconds": 0.1, "grace_seconds": 0}
        server.admin.put(bot_path(bot_id, "/schedule"), json=schedule).raise_for_status()
        server.await_health(bot_id, "silent")
    server.admin.delete(bot_path("gone"))
    server.wire().request(heartbeat_subject("late"), b"garbage")
    server.flush_detector()

    log, services = Log([server.nats_url("botplane")], STREAMS), Services()
    await log.connect()
    try:
        bots, instances = BotRegistry(log), InstanceRegistry(log)
        services.start("bots", bots.follow)
        services.start("instances", instances.follow)
        now = datetime.now(UTC)
        listed = await from_log.all_bots(log, bots, instances, timedelta(seconds=300), now)
    finally:
        await services.stop()
        await log.close()
    filters = [{}, {"health": "silent"}, {"exchange": "KRAKEN"}, {"q": "öre"}, {"degraded": True}]
    for wanted in (*filters, {"state": "UNKNOWN"}):
        ours = [b for b in listed if from_log.matches(b, BotSelection(**wanted))]
        theirs = server.get("/api/v1/bots", limit=1000, **wanted)["items"]
        assert [json.loads(bot.model_dump_json()) for bot in ours] == theirs != []


def test_the_worst_come_first_by_health(server):
    for status in ("STOPPED", None, "ERROR", "PAUSED"):
        server.beat(f"sorted-{status}", status=status)
    server.settle()
    items = server.get("/api/v1/bots", q="sorted-", sort="health")["items"]
    assert [bot["health"] for bot in items] == ["failing", "paused", "healthy", "stopped"]


def test_silence_is_told_without_postgres_and_a_failure_stays_one_trouble(tmp_path):
    with AlertingServer(tmp_path, BOTPLANE_STALE_AFTER_SECONDS=2) as server:
        server.start().beat("crashed", status="CRASHED", message="boom")
        with postgres_down(server), server.running("alive", RUNS):
            for run_id, status in (("old", None), ("new", None), ("old", "STOPPED")):
                server.beat("rolled", run_id=run_id, status=status)
            with server.running("killed", RUNS):
                eventually(lambda: server.admin.get(bot_path("killed", "/keys")).is_success)
            server.webhook.awaits("killed has sent no heartbeat")
            server.webhook.awaits("rolled has sent no heartbeat")
            assert server.webhook.about("alive has") == []
        server.wait_until_ready()
        server.await_timeline("crashed", "bot.first_seen", "bot.failed", "bot.went_stale")
        bot = server.await_health("crashed", "failing")
        assert (bot["degraded"], bot["health_detail"]) == (True, "It reported CRASHED: boom")
        server.settle()
        assert [each["kind"] for each in server.incidents("crashed")] == ["bot_failing"]


async def test_an_upgrade_raises_nothing_for_what_happened_before_it(tmp_path, nats_url, log):
    """The last release marked no stream, and left these in the samples and the commands."""
    for fields in ({"status": "CRASHED"}, *({"instance_id": name} for name in "abababab")):
        bot_id = "crashed" if "status" in fields else "twins"
        await log.publish(
            heartbeat_subject(bot_id), json.dumps({"bot_id": bot_id, **fields}).encode()
        )
    now = datetime.now(UTC)
    about = {"bot_id": "twins", "life": 0, "instance_id": None, "pinned": False, "shared": False}
    times = {"issued_at": now, "expires_at": now, "issued_by": "admin"}
    stop = CommandIssued(command_id="c", command_type="STOP", payload={}, **about, **times)
    await log.append(command_subject("c"), [stop], expect=0)
    for stream in (HEARTBEATS, COMMANDS):
        config = (await log.connection.api(f"STREAM.INFO.{stream.name}"))["config"]
        await log.connection.api(f"STREAM.UPDATE.{stream.name}", **config | {"metadata": {}})

    with AlertingServer(tmp_path / "new", BOTPLANE_NATS_URL=nats_url) as server:
        server.start().flush_detector()
        assert server.incidents("crashed") == server.incidents("twins") == []
        server.await_health("crashed", "failing")
        server.beat("crashed", status="CRASHED")
        server.await_open("crashed", "bot_failing")


def test_an_instance_that_said_stopped_and_came_back_mute_is_silent(tmp_path):
    """Its first process obeys the restart, and the next hangs before any heartbeat."""
    program = f"{PRELUDE}if os.path.exists('ran'): time.sleep(600)\nopen('ran', 'w')\n{RUNS}"
    settings = {"BOTPLANE_LOCAL_COMMAND": shlex.join([sys.executable, "-c", program])}
    with AlertingServer(tmp_path, BOTPLANE_STALE_AFTER_SECONDS=2, **settings) as server:
        server.start().admin.post("/api/v1/instances", json={"display_name": "a"})
        server.await_health("bot-a", "healthy")
        server.admin.put("/api/v1/instances/1/config", json={"config": "{}"}).raise_for_status()
        eventually(lambda: server.get(bot_path("bot-a"))["status"] == "STOPPED")
        server.await_health("bot-a", "silent")
        server.await_open("bot-a", "stale_bot")


def test_a_bot_that_keeps_failing_and_recovering_keeps_its_incident(server):
    bot_id = unique()
    for _ in range(2):
        server.beat(bot_id, status="ERROR")
        server.await_open(bot_id, "bot_failing")
        server.beat(bot_id)
        server.await_open(bot_id)
    server.flush_detector()  # which takes a while, and so sets the time between its failures
    server.flush_detector()
    server.beat(bot_id, status="ERROR")
    server.await_open(bot_id, "bot_failing")
    for status in (None, "ERROR"):
        server.beat(bot_id, status=status)
        server.flush_watchdog()
    server.beat(bot_id)
    server.await_open(bot_id)
    assert len(server.incidents(bot_id)) == 3
