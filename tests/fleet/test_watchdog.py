"""What the watchdog writes into the log, and what it must not."""

import shutil
import signal
import time
from datetime import UTC, datetime

import pytest

from tests.support.backends import sql
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

THRESHOLD = 2


@pytest.fixture
def quick(new_server):
    return new_server(BOTPLANE_STALE_AFTER_SECONDS=THRESHOLD).start()


def outlast(seconds):
    """The outage under test is a length of time."""
    time.sleep(seconds)


def keep_beating_until_another_goes_stale(server, bot_id):
    """Proof that the watchdog has swept, and has passed `bot_id` over."""
    server.beat(bot_id)
    server.beat(witness := unique())
    eventually(lambda: server.beat(bot_id) or "bot.went_stale" in server.timeline(witness))


def test_transitions_are_recorded_in_order_however_fast_they_come(server):
    wire, bot_id = server.wire(), unique()
    for fields in ({}, {}, {"version": "2"}, {"version": "2", "status": "STOPPED"}, {}):
        wire.publish(f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id, **fields})
    expected = ("first_seen", "version_changed", "stopped", "version_changed", "started")
    server.await_timeline(bot_id, *(f"bot.{name}" for name in expected))


def test_a_quiet_bot_goes_stale_once_and_recovers_and_a_stopped_one_is_left_alone(quick):
    quick.beat("stopped", status="STOPPED")
    quick.beat("quiet", symbol="OLD")
    quick.beat("quiet", symbol="LAST")
    quick.await_timeline("quiet", "bot.first_seen", "bot.went_stale")
    stale = quick.get("/api/v1/log", domain="fleet", bot_id="quiet")["items"][0]
    assert stale["data"]["last"]["heartbeat"]["symbol"] == "LAST"
    silence = datetime.fromisoformat(stale["time"]) - datetime.fromisoformat(
        stale["data"]["last"]["at"]
    )
    assert silence.total_seconds() > THRESHOLD

    keep_beating_until_another_goes_stale(quick, "steady")
    assert quick.timeline("steady") == quick.timeline("stopped") == ["bot.first_seen"]
    quick.beat("quiet")
    quick.await_timeline("quiet", "bot.first_seen", "bot.went_stale", "bot.recovered")


@pytest.mark.parametrize("away", ["stopped", "frozen", "broker frozen"])
def test_our_own_downtime_marks_no_bot_stale_until_it_has_had_time_to_be_heard(quick, away):
    quick.beat("alive")
    quick.beat("dead")
    quick.await_timeline("dead", "bot.first_seen")
    quick.beat("dead")
    quick.beat("alive")
    if away == "stopped":
        quick.stop()
        outlast(THRESHOLD + 0.5)
        back = datetime.now(UTC)
        quick.start(ready=False)
    else:
        process = quick.process if away == "frozen" else quick.child("nats-server")
        process.send_signal(signal.SIGSTOP)
        outlast(THRESHOLD + 0.5)
        back = datetime.now(UTC)
        process.send_signal(signal.SIGCONT)

    assert eventually(lambda: quick.get(bot_path("alive")))["degraded"]
    keep_beating_until_another_goes_stale(quick, "alive")
    assert quick.timeline("alive") == ["bot.first_seen"]
    stale, _ = quick.get("/api/v1/log", domain="fleet", bot_id="dead")["items"]
    assert (datetime.fromisoformat(stale["time"]) - back).total_seconds() >= THRESHOLD


def test_a_projection_that_is_behind_marks_no_bot_stale(quick):
    quick.beat("alive")
    quick.await_timeline("alive", "bot.first_seen")
    table = "botplane_heartbeats_v2.latest"
    sql(quick.database_url, "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS "
        "$$BEGIN RAISE 'the disk is full' USING ERRCODE = '53100'; END$$")  # fmt: skip
    sql(quick.database_url, f"CREATE TRIGGER t BEFORE INSERT ON {table} EXECUTE FUNCTION stall()")

    def beat_and_look():
        quick.beat("alive")
        last_seen = datetime.fromisoformat(quick.get(bot_path("alive"))["last_seen"])
        return (datetime.now(UTC) - last_seen).total_seconds() > 2 * THRESHOLD

    eventually(beat_and_look)
    sql(quick.database_url, f"DROP TRIGGER t ON {table}")
    keep_beating_until_another_goes_stale(quick, "alive")
    assert quick.timeline("alive") == ["bot.first_seen"]
    assert quick.get("/api/v1/log/rejected")["total"] == 0


def test_garbage_cannot_erase_a_bot_or_its_last_heartbeat(new_server):
    server = new_server().start()
    server.beat("victim", symbol="FIRST")
    server.beat("victim", symbol="LAST")
    server.await_timeline("victim", "bot.first_seen")
    before = server.bot("victim")
    wire = server.wire()
    for _ in range(50):
        wire.request("botplane.heartbeat.victim", b"garbage")
    server.await_timeline("victim", "bot.first_seen", "bot.garbled")
    assert server.bot("victim") == before
    assert server.get("/api/v1/log/rejected")["total"] == 20

    verified = server.cli("replay", "heartbeats", "--verify")
    assert verified.returncode == 0, verified.stdout
    assert "1 left aside" in verified.stdout

    server.stop()
    shutil.rmtree(server.data / "postgres")
    assert server.start().bot("victim") == before
    server.flush_watchdog()
    assert server.timeline("victim") == ["bot.first_seen", "bot.garbled"]


def test_garbage_is_counted_across_restarts(new_server):
    server = new_server().start()
    server.beat("victim", symbol="FIRST")
    server.beat("victim", symbol="LAST")
    for _ in range(6):
        server.wire().request("botplane.heartbeat.victim", b"garbage")
    server.flush_watchdog()
    server.stop()
    server.start()
    for _ in range(6):
        server.wire().request("botplane.heartbeat.victim", b"garbage")
    server.await_timeline("victim", "bot.first_seen", "bot.garbled")
