"""The connector between the stand-in for freqtrade and a real botplane."""

import json
import subprocess
import sys
import time

from tests.support.server import clean_environment
from tests.support.waiting import eventually

EXIT_ALL = "forceexit all market"
ENDED = "Its connector has ended, so this is the last that is known"


def after_looks(freqtrade, number=3):
    enough = freqtrade.looks + number
    eventually(lambda: freqtrade.looks >= enough)


def test_a_heartbeat_describes_freqtrade(freqtrade, connect, operator):
    connect()
    operator.sees(
        health="healthy",
        state="RUNNING",
        runtime_mode="PAPER",
        exchange="hyperliquid",
        strategy_name="Steered",
        version="2026.9",
    )
    freqtrade.config = {"dry_run": False, "runmode": "live"}
    freqtrade.state = "paused"
    operator.sees(health="paused", runtime_mode="LIVE")


def test_stops_starts_reloads_and_the_connectors_restarts_raise_nothing(
    freqtrade, connector, operator
):
    for _ in range(3):
        with connector():
            operator.sees(health="healthy", message=None)
            assert operator.order("STOP")[0] == "COMPLETED"
            operator.sees(health="stopped")
            assert operator.order("START") == (
                "COMPLETED",
                "freqtrade is running, and may enter trades",
            )
            operator.sees(state="RUNNING")
        operator.sees(state="RUNNING", message=ENDED)
    with connector():
        run = operator.sees(message=None)["run_id"]
        for _ in range(3):
            freqtrade.reload()
            after_looks(freqtrade)
        operator.sees(state="RUNNING", run_id=run)
    events, incidents = operator.history()
    assert events == ["bot.first_seen", *["bot.stopped", "bot.started"] * 3]
    assert incidents == []


def test_freqtrades_own_restarts_are_a_crash_loop(freqtrade, connect, operator, server):
    connect()
    for _ in range(3):
        freqtrade.restart()
        after_looks(freqtrade)
        operator.sees(run_id=str(freqtrade.startup))
    server.await_open(operator.bot_id, "crash_loop")


def test_a_new_connector_does_not_hide_that_freqtrade_is_down(freqtrade, connector, operator):
    with connector(down_after=0.3):
        operator.sees(health="healthy")
        freqtrade.down = True
        assert "does not answer" in operator.sees(health="failing")["health_detail"]
    with connector(down_after=0.3):
        status, reason = operator.order("STOP")
        assert (status, "does not answer" in reason) == ("FAILED", True)
        assert "bot.status_changed" not in operator.history()[0]
        freqtrade.down = False
        operator.sees(health="healthy")


def test_an_obeyed_stop_raises_nothing_even_if_flatten_or_a_shutdown_follows(
    freqtrade, connect, operator
):
    for filled in (True, True, False):
        freqtrade.enter(filled=filled)
    connect(down_after=0.3)
    assert operator.order("STOP") == (
        "COMPLETED",
        "freqtrade is stopped. 2 positions are left unmanaged, and 1 entry order may still fill",
    )
    grace_ends = time.monotonic() + 1
    freqtrade.exits = "wait"
    flatten = operator.send("FLATTEN")
    operator.sees(health="stopped", message="freqtrade is closing its positions")
    eventually(lambda: time.monotonic() > grace_ends + 0.3)
    freqtrade.trades.clear()
    assert operator.result(flatten) == (
        "COMPLETED",
        "freqtrade has no open trades: 3 were closed. It is stopped again",
    )
    assert freqtrade.posts == ["stop", "pause", EXIT_ALL, "stop"]
    freqtrade.down = True
    operator.sees(health="failing")
    assert operator.history()[1] == ["bot_failing"]


def test_commands_keep_their_order_and_an_interrupted_one_is_not_repeated(
    freqtrade, connector, operator, monkeypatch
):
    monkeypatch.setattr("botplane.client.commands.PATIENCE_SECONDS", 0)
    freqtrade.enter()
    freqtrade.state, freqtrade.exits = "stopped", "wait"
    with connector():
        operator.sees(health="stopped")
        flatten, start = operator.send("FLATTEN"), operator.send("START")
        eventually(lambda: EXIT_ALL in freqtrade.posts)
        after_looks(freqtrade, 5)
    assert operator.result(flatten)[0] == "FAILED"
    assert freqtrade.posts == ["pause", EXIT_ALL, "stop"]
    with connector():
        assert operator.result(start)[0] == "COMPLETED"
    assert freqtrade.posts == ["pause", EXIT_ALL, "stop", "start"]


def test_other_commands_fail_and_touch_nothing(freqtrade, connect, operator):
    connect()
    for kind in ("RESTART", "CANCEL_ALL", "SET_MODE", "SYNC_BALANCE"):
        status, reason = operator.order(kind)
        assert status == "FAILED"
        assert reason.startswith(f"freqtrade has no {kind}, so nothing was done: ")
    assert freqtrade.posts == []


def test_the_command_line_reads_the_config_file_and_shows_no_secret(
    freqtrade, operator, server, tmp_path
):
    password, port = freqtrade.password, int(freqtrade.url.rpartition(":")[2])
    section = {"listen_port": port, "username": freqtrade.username, "password": password}
    (tmp_path / "config.json").write_text(json.dumps({"api_server": section}))
    freqtrade.overrides["stop"] = 502, {"error": f"no way in with {password}"}
    freqtrade.password = "changed"
    env = clean_environment() | {
        "BOTPLANE_URL": server.url,
        "BOTPLANE_INGEST_TOKEN": server.secrets["BOTPLANE_INGEST_TOKEN"],
    }
    command = [sys.executable, "-m", "botplane", "connect", "freqtrade", "--id", operator.bot_id]
    with subprocess.Popen(command, env=env, cwd=tmp_path, stderr=subprocess.PIPE) as process:
        try:
            refused = operator.sees(health="failing")["message"]
            freqtrade.password = password
            operator.sees(health="healthy")
            failure = operator.order("STOP")
        finally:
            process.terminate()
        log = process.communicate()[1].decode()
    assert refused == f"freqtrade at {freqtrade.url} refused the username or password"
    assert failure == ("FAILED", "freqtrade answered /stop with HTTP 502: no way in with [masked]")
    assert process.returncode == 0
    assert refused in log
    assert password not in log
    assert server.holds_in_clear(password) == []
    operator.sees(state="RUNNING", message=ENDED)
