"""A real freqtrade, a real connector and a real botplane. The tests are one story, in order."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support.bots import AlertingServer
from tests.support.commands import Operator
from tests.support.server import bot_path, clean_environment
from tests.support.waiting import eventually

from .freqtrade import PASSWORD, VERSION, Freqtrade, Hyperliquid, install

pytestmark = pytest.mark.timeout(1800)  # with the installation


class Connector:
    def __init__(self, server, freqtrade, bot_id):
        server.admin.put(bot_path(bot_id)).raise_for_status()
        key = server.admin.post(bot_path(bot_id, "/keys")).json()["api_key"]
        self.log = freqtrade.home / f"{bot_id}.log"
        self._env = clean_environment() | {"BOTPLANE_URL": server.url, "BOTPLANE_API_KEY": key}
        self._command = [
            *(sys.executable, "-m", "botplane", "connect", "freqtrade", "--id", bot_id),
            *("--url", freqtrade.url, "--config", freqtrade.config),
            *("--down-after", "10", "--hung-after", "30", "--heartbeat-seconds", "1"),
        ]

    def start(self, **environment):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self._command, env=self._env | environment, stderr=log)

    @contextmanager
    def running(self, **environment):
        self.start(**environment)
        try:
            yield self
        finally:
            self.process.kill()
            self.process.wait()
            print(self.log.read_text())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    install()
    with AlertingServer(tmp_path_factory.mktemp("real"), BOTPLANE_STOP_GRACE_SECONDS=2) as running:
        yield running.start()


@pytest.fixture(scope="module")
def freqtrade(server, tmp_path_factory):
    with Hyperliquid() as exchange, Freqtrade(tmp_path_factory.mktemp("ft"), exchange) as real:
        real.start()
        yield real


@pytest.fixture(scope="module")
def connector(server, freqtrade):
    with Connector(server, freqtrade, "ft").running() as running:
        yield running
    assert PASSWORD not in running.log.read_text()
    assert "Traceback" not in running.log.read_text()
    assert server.holds_in_clear(PASSWORD) == []


@pytest.fixture
def operator(server, connector):
    return Operator(server, "ft", seconds=120)


def test_its_heartbeat(operator):
    operator.sees(
        health="healthy",
        state="RUNNING",
        runtime_mode="PAPER",
        exchange="hyperliquid",
        strategy_name="Steered",
        version=VERSION,
    )


def test_safe_mode_keeps_it_from_entering_until_start(freqtrade, operator):
    assert operator.order("SAFE_MODE")[0] == "COMPLETED"
    operator.sees(health="paused")
    freqtrade.steer("enter")
    freqtrade.await_pass()
    assert freqtrade.trades == []
    assert operator.order("START")[0] == "COMPLETED"
    eventually(lambda: [bool(trade["amount"]) for trade in freqtrade.trades] == [True] * 3, 60)


def test_flatten_while_the_strategy_wants_to_enter(freqtrade, operator):
    assert operator.order("FLATTEN") == (
        "COMPLETED",
        "freqtrade has no open trades: 3 were closed. It is paused until START",
    )
    freqtrade.await_pass()
    assert (freqtrade.state, freqtrade.trades) == ("paused", [])
    freqtrade.steer("enter", on=False)
    freqtrade.await_pass()
    assert operator.order("START")[0] == "COMPLETED"


def test_stop_then_safe_mode_then_flatten_with_unfilled_orders(freqtrade, operator):
    freqtrade.enter("BTC")
    freqtrade.enter("SOL")
    freqtrade.enter("SOL", price=80)
    freqtrade.enter("ETH", price=2000)
    assert operator.order("STOP") == (
        "COMPLETED",
        "freqtrade is stopped. 2 positions are left unmanaged, and 2 entry orders may still fill",
    )
    operator.sees(health="stopped")
    assert operator.order("SAFE_MODE")[0] == "COMPLETED"
    assert freqtrade.state == "stopped"
    assert operator.order("FLATTEN") == (
        "COMPLETED",
        "freqtrade has no open trades: 3 were closed. It is stopped again",
    )
    assert (freqtrade.state, freqtrade.trades) == ("stopped", [])
    assert operator.order("START")[0] == "COMPLETED"
    operator.sees(health="healthy")


def test_reloads_and_the_connectors_restarts_raise_nothing(freqtrade, connector, operator):
    for end in (connector.process.terminate, lambda: connector.process.kill()):
        end()
        connector.process.wait(20)
        connector.start()
        assert operator.order("RESTART")[0] == "FAILED"
    for _ in range(3):
        before = freqtrade.api.get("/health").json()["bot_startup"]
        freqtrade.api.post("/reload_config").raise_for_status()
        eventually(
            lambda old=before: freqtrade.api.get("/health").json().get("bot_startup", old) != old,
            60,
        )
        freqtrade.await_pass()
    operator.sees(state="RUNNING")
    events, incidents = operator.history()
    assert [events.count(f"bot.{kind}") for kind in ("stopped", "restarted", "failed")] == [1, 0, 0]
    assert incidents == []


def test_a_stop_during_a_reload_holds(freqtrade, operator):
    freqtrade.api.post("/reload_config").raise_for_status()
    assert operator.order("STOP")[0] == "COMPLETED"
    assert freqtrade.state == "stopped"
    assert operator.order("START")[0] == "COMPLETED"


def test_a_flatten_that_the_strategy_refuses_fails(freqtrade, operator, server):
    freqtrade.enter("BTC")
    freqtrade.steer("refuse-exits")
    status, reason = operator.order("FLATTEN")
    assert status == "FAILED"
    assert reason.startswith("1 trade is still open (BTC/USDC:USDC). It placed no exit order")
    server.await_open("ft", "command_unheeded")
    freqtrade.steer("refuse-exits", on=False)
    assert operator.order("FLATTEN", ordertype="limit")[0] == "COMPLETED"
    assert freqtrade.trades == []
    server.await_open("ft")
    assert operator.order("START")[0] == "COMPLETED"


def test_a_wrong_password(freqtrade, server):
    with Connector(server, freqtrade, "locked-out").running(FREQTRADE__API_SERVER__PASSWORD="nope"):
        bot = Operator(server, "locked-out", seconds=60).sees(health="failing")
    assert "refused the username or password" in bot["message"]


def test_a_hang(freqtrade, operator):
    freqtrade.steer("hang")
    assert "no pass" in operator.sees(health="failing")["message"]
    freqtrade.steer("hang", on=False)
    operator.sees(health="healthy")


def test_a_kill(freqtrade, operator, server):
    run = operator.sees()["run_id"]
    freqtrade.kill()
    assert "does not answer" in operator.sees(health="failing")["message"]
    server.webhook.awaits("ft reported ERROR: freqtrade does not answer")
    assert operator.order("STOP")[0] == "FAILED"
    freqtrade.start()
    assert operator.sees(health="healthy", state="RUNNING")["run_id"] != run
    assert "bot.restarted" in operator.history()[0]


def test_an_error_that_makes_it_stop_itself(freqtrade, operator):
    freqtrade.steer("fail")
    assert "stopped itself" in operator.sees(health="failing")["message"]
    assert operator.order("STOP")[0] == "COMPLETED"
    operator.sees(health="stopped")
