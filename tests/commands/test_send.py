"""`botplane send`, against bots that obey and bots that do not."""

import json
import signal
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from botplane.events.commands import Target
from botplane.projections.commands.fleet_state import Part
from botplane.projections.commands.names import Reporter
from botplane.projections.fleet.health import Heard
from botplane.projections.fleet.state import BotState
from botplane.rules.commands.outcomes import Terms, shortfall
from tests.support.commands import Bot, progress
from tests.support.server import Server, unique
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = {"BOTPLANE_STOP_GRACE_SECONDS": 0.5, "BOTPLANE_STALE_AFTER_SECONDS": 3}
    with Server(tmp_path_factory.mktemp("send"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


@contextmanager
def sending(server, *arguments):
    with Server(server.home / unique("shell"), BOTPLANE_DATA_DIR=server.data) as shell:
        shell.launch("send", *arguments)
        yield shell


def answer(bot, status, **fields):
    assert bot.ack(eventually(bot.pending)[0], status, **fields) == 202


def test_stop_all_waits_through_a_restart_until_the_bots_have_stopped(server):
    one, other, _ = Bot(server), Bot(server), Bot(server, status="STOPPED")
    with sending(server, "stop", "--all", "--wait") as shell:
        answer(one, "COMPLETED")
        one.beat(status="STOPPED")
        eventually(lambda: f"1 of 2 obeyed, waiting for {other.id}" in shell.output)
        server.stop()
        eventually(lambda: "Still waiting" in shell.output)
        server.start()
        other.beat()
        answer(other, "COMPLETED")
        other.beat(status="STOPPED")
        assert shell.process.wait(30) == 0, shell.output
    assert "Sent STOP to 2 bots, and skipped 1 stopped" in shell.output
    assert shell.output.endswith("2 of 2 bots obeyed\n")


def test_it_names_who_did_not_obey_and_why(server):
    good, failing, liar = (Bot(server, symbol="LIES") for _ in range(3))
    with sending(server, "STOP", "--symbol", "LIES", "--wait") as shell:
        answer(good, "COMPLETED")
        good.beat(status="STOPPED")
        answer(failing, "FAILED", reason="Orders are \x1b[2J open")
        answer(liar, "COMPLETED")
        eventually(lambda: liar.beat() or shell.process.poll() is not None)
        assert shell.process.wait() == 1
    report = shell.output.partition("1 of 3 bots obeyed\n")[2]
    rows = {" ".join(line.split()) for line in report.splitlines()[1:]}
    assert rows == {
        rf"{failing.id} FAILED It answered FAILED: Orders are \x1b[2J open",
        f"{liar.id} COMPLETED It completed STOP, but is still running",
    }


def test_a_bot_has_not_obeyed_while_its_twin_runs(server):
    bot = Bot(server, run_id="a")
    for run_id in "bab":
        bot.beat(run_id=run_id)
    with sending(server, "STOP", "--bot", bot.id, "--id", bot.id, "--wait") as shell:
        answer(bot, "COMPLETED")
        bot.beat(run_id="a", status="STOPPED")
        eventually(lambda: "another" in str(progress(server, {"id": bot.id}, "/unobeyed")))
        eventually(lambda: bot.beat(run_id="b") or shell.process.poll() is not None)
        assert (shell.process.wait(), "is still running" in shell.output) == (1, True)


def test_a_time_out_or_ctrl_c_names_the_outstanding_and_the_id_resumes_the_wait(server):
    bot = Bot(server)
    order = ("SET_MODE", "--bot", bot.id, "--payload", '{"mode": 1}', "--id", unique(), "--wait")
    result = server.cli("send", *order, "--timeout", "0", "--json")
    report = json.loads(result.stdout)
    assert (result.returncode, report["outstanding"], report["obeyed"]) == (1, [bot.id], 0)
    with sending(server, *order) as shell:
        eventually(lambda: "waiting for" in shell.output)
        assert shell.stop(signal.SIGINT)[0] == 130
    assert f"{bot.id}  PENDING  It has not fetched the command" in shell.output
    assert [each["payload"] for each in bot.ask().json()] == [{"mode": 1}]
    answer(bot, "COMPLETED")
    assert server.cli("send", *order).returncode == 0


def test_it_repeats_the_request_until_the_log_is_back(server):
    bot = Bot(server)
    (nats := server.child("nats-server")).suspend()
    try:
        with sending(server, "FLATTEN", "--bot", bot.id) as shell:
            eventually(lambda: "Trying again" in shell.output, 40)
            nats.resume()
            assert shell.process.wait(60) == 0, shell.output
    finally:
        nats.resume()
    assert len(eventually(bot.pending)) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("STOP",), "exactly one"),
        (("STOP", "--all", "--exchange", "x"), "exactly one"),
        (("STOP", "--exchange", "x", "--exchange", "y"), "only once"),
        (("STOP", "--search", ""), "must not be blank"),
        (("STOP", "--exchange", "nowhere"), "No bot matches"),
        (("STOP", "--bot", "nobody"), "no such bot: nobody"),
        (("STOP", "--all", "--payload", "{"), "not JSON"),
        (("DANCE", "--all"), "command_type"),
    ],
)
def test_a_slip_is_refused_with_its_cause(server, arguments, cause):
    result = server.cli("send", *arguments)
    assert (result.returncode != 0, cause in result.stderr) == (True, True), result.stderr


@pytest.mark.parametrize(
    ("answered", "ago", "heard_ago", "instance", "outcome"),
    [
        ("FAILED", 1, 1, "running", "awaited"),
        ("COMPLETED", 1, 1, "stopping", "awaited"),
        ("COMPLETED", 1, 1, "stopped", None),
        ("COMPLETED", 20, 1, None, "awaited"),
        ("COMPLETED", 35, 8, None, "awaited"),
        ("COMPLETED", 35, 1, None, "failed"),
        ("COMPLETED", 35, 40, None, "unconfirmed"),
    ],
)
def test_an_answer_to_stop_is_not_the_end(answered, ago, heard_ago, instance, outcome):
    now, second = datetime.now(UTC), timedelta(seconds=1)
    target = Target(bot_id="b", life=0, instance_id=None, shared=False)
    verdict = shortfall(
        SimpleNamespace(command_type="STOP", expires_at=now + 60 * second),
        Part(target, "c", answer=answered, answered_at=now - ago * second),
        Reporter("b", BotState(), None, Heard(now - heard_ago * second, "running")),
        instance and SimpleNamespace(status=instance),
        Terms(now, stop_grace=30 * second, stale_after=300 * second),
    )
    assert (verdict and verdict[0]) == outcome
