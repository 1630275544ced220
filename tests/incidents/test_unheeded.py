"""Urgent commands that a real bot did not heed, from the command to the webhook."""

import shlex
import sys
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.bots import PRELUDE, AlertingServer
from tests.support.server import alive, bot_path, unique
from tests.support.waiting import eventually

GRACE = 2
OBEYS = "bot.on('STOP')(lambda _: bot.stop())\nwith bot: bot.sleep(60)"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = tmp_path_factory.mktemp("unheeded")
    with AlertingServer(home, BOTPLANE_STOP_GRACE_SECONDS=GRACE) as running:
        yield running.start()
        assert "Traceback" not in running.output


def send(server, bot_id, command_type, seconds=60):
    eventually(lambda: server.get(bot_path(bot_id)))
    expires_at = (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()
    body = {"bot_id": bot_id, "command_type": command_type, "expires_at": expires_at}
    return server.admin.post("/commands", json=body).raise_for_status().json()["command_id"]


def ack(server, command_id, status):
    server.ingest.post(f"/commands/{command_id}/ack", json={"status": status}).raise_for_status()


def test_stops_that_expire_are_one_incident_until_the_bot_stops(server):
    with server.running(bot_id := unique(), "with bot: bot.sleep(60)") as deaf:
        send(server, bot_id, "STOP", 1)
        send(server, bot_id, "STOP", 1.2)
        server.webhook.awaits(f"{bot_id} did not take STOP before it expired")
        deaf.terminate()
        server.webhook.awaits(f"{bot_id} has stopped")
    server.beat(bot_id)
    server.flush_detector()
    assert [each["status"] for each in server.incidents(bot_id)] == ["resolved"]


def test_the_alert_says_why_a_bot_could_not_fetch_it(server):
    server.admin.put(bot_path(bot_id := unique()))
    server.admin.post(bot_path(bot_id, "/keys")).raise_for_status()
    with server.running(bot_id, OBEYS) as with_the_wrong_token:
        eventually(lambda: server.get(bot_path(bot_id))["delivery_problem"])
        send(server, bot_id, "STOP", 1)
        (alert,) = server.webhook.awaits(f"{bot_id} did not take STOP")
        assert "polls with the ingest token" in alert["message"]
        assert with_the_wrong_token.poll() is None


def test_a_failure_is_told_with_its_reason_until_a_later_one_completes(server):
    flaky = """
errors = [OSError("the exchange is down")]
@bot.on("FLATTEN")
def flatten(_):
    if errors: raise errors.pop()
with bot: bot.sleep(60)
"""
    with server.running(bot_id := unique(), flaky):
        send(server, bot_id, "FLATTEN")
        server.webhook.awaits(
            f"{bot_id} failed to carry out FLATTEN: OSError: the exchange is down"
        )
        send(server, bot_id, "FLATTEN")
        server.webhook.awaits(f"{bot_id} has completed FLATTEN")


def test_a_bot_that_completes_stop_and_runs_on_is_told_and_one_that_ends_is_not(server):
    lies = "bot.on('STOP')(lambda _: None)\nwith bot: bot.sleep(60)"
    with server.running(liar := unique(), lies), server.running(honest := unique(), OBEYS) as ends:
        send(server, honest, "STOP")
        assert ends.wait(20) == 0
        send(server, liar, "STOP")
        server.webhook.awaits(f"{liar} completed STOP, and is still running")
        server.beat(honest, run_id="started by hand, later")
        (incident,) = server.incidents(liar)
        acknowledged = server.admin.post(f"/api/v1/incidents/{incident['id']}/ack").json()
        assert acknowledged["status"] == "resolved"

        server.stop()
        server.start().flush_detector()
        assert (len(server.incidents(liar)), server.incidents(honest)) == (1, [])


def test_a_supervisor_that_starts_the_bot_again_has_undone_the_stop(server):
    server.beat(bot_id := unique(), run_id="first")
    ack(server, send(server, bot_id, "STOP"), "COMPLETED")
    server.beat(bot_id, run_id="first", status="STOPPED")
    eventually(lambda: server.beat(bot_id, run_id="second") or server.incidents(bot_id))
    server.await_open(bot_id, "command_unheeded")


@pytest.mark.parametrize("runs_on", ["the same", "its twin"])
def test_a_process_that_is_heard_from_only_after_the_grace_has_not_stopped(server, runs_on):
    bot_id, witness = unique(), unique()
    for run_id in ("its twin", "the same", "its twin", "the same"):
        server.beat(bot_id, run_id=run_id)
    ack(server, send(server, bot_id, "STOP"), "COMPLETED")
    server.beat(bot_id, run_id="the same", status="STOPPED")
    server.beat(witness)
    ack(server, send(server, witness, "STOP"), "REJECTED_DUPLICATE")
    eventually(lambda: server.beat(witness) or server.incidents(witness))  # the grace is over
    assert server.incidents(bot_id) == []
    server.beat(bot_id, run_id=runs_on)
    server.await_open(bot_id, "command_unheeded")


def test_a_failed_flatten_is_told_even_if_the_bot_then_stops_at_once(tmp_path):
    with AlertingServer(tmp_path, BOTPLANE_ALERT_GROUP_SECONDS=2) as server:
        server.start().beat("b")
        ack(server, send(server, "b", "FLATTEN"), "FAILED")
        server.await_open("b", "command_unheeded")
        server.beat("b", status="STOPPED")
        server.webhook.awaits("b failed to carry out FLATTEN")
        server.await_open("b")


def test_a_start_calls_the_stop_off(server):
    server.beat(bot_id := unique())
    ack(server, send(server, bot_id, "STOP"), "COMPLETED")
    send(server, bot_id, "START")
    server.beat(other := unique())
    ack(server, send(server, other, "STOP"), "COMPLETED")
    eventually(lambda: server.beat(bot_id) or server.beat(other) or server.incidents(other))
    assert server.incidents(bot_id) == []


def test_only_urgent_commands_count_and_a_stopped_bot_may_still_hold_positions(server):
    server.beat(bot_id := unique(), status="STOPPED")
    for command_type in ("STOP", "START", "SYNC_BALANCE"):
        send(server, bot_id, command_type, 1)
    ack(server, send(server, bot_id, "CANCEL_ALL", 1), "ACCEPTED")
    ack(server, send(server, bot_id, "SAFE_MODE"), "REJECTED_EXPIRED")
    send(server, bot_id, "FLATTEN", 1)
    incidents = server.await_open(bot_id, *["command_unheeded"] * 3)
    assert {each["summary"].removeprefix(f"{bot_id} ") for each in incidents} == {
        "accepted CANCEL_ALL, and has not finished it",
        "got SAFE_MODE only after it had expired",
        "did not take FLATTEN before it expired",
    }
    server.admin.delete(bot_path(bot_id))
    server.await_open(bot_id)


def test_a_stop_that_the_orchestrator_enforces_is_no_incident(tmp_path):
    """The bot has no handler for it, so it answers FAILED and runs on through the grace."""
    program = f"{PRELUDE}bot.on('FLATTEN')(print)\nwith bot: bot.sleep(600)"
    settings = {"BOTPLANE_LOCAL_COMMAND": shlex.join([sys.executable, "-c", program])}
    with AlertingServer(tmp_path, BOTPLANE_STOP_GRACE_SECONDS=GRACE, **settings) as server:
        server.start().admin.post("/api/v1/instances", json={"display_name": "a"})
        server.await_health("bot-a", "healthy")
        (process,) = (each for each in server.children() if program in each.cmdline())
        sent = server.cli("send", "STOP", "--all", "--wait")
        assert (sent.returncode, alive(process)) == (0, False), sent.stdout
        (command,) = server.get("/commands")["items"]
        assert [each["status"] for each in command["acks"]] == ["FAILED", "COMPLETED"]
        server.flush_detector()
        assert (server.bot("bot-a")["health"], server.incidents("bot-a")) == ("stopped", [])
