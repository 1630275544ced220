"""The example in examples/node, with the NATS client from npm."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.nats_bots import NatsBot
from tests.support.programs import needs
from tests.support.signals import SignalServer
from tests.support.waiting import eventually

pytestmark = needs("node", "npm")


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("node")
    for name in ("bot.js", "package.json"):
        shutil.copy(Path(__file__).parents[2] / "examples/node" / name, folder)
    install = ["npm", "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    subprocess.run(install, cwd=folder, check=True, timeout=120)
    return folder


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    with SignalServer(tmp_path_factory.mktemp("judge"), BOTPLANE_BASELINE_MODEL="true") as server:
        yield server.start()
        assert "Traceback" not in server.output


@contextmanager
def running(example, bot):
    """From the moment that it has its decision."""
    settings = {
        "PATH": os.environ["PATH"],
        "BOT_NATS_SERVER": f"nats://{bot.address}",
        "BOTPLANE_BOT_ID": bot.id,
        "BOTPLANE_API_KEY": bot.key["api_key"],
    }
    how = {"cwd": example, "env": settings, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(["node", "bot.js"], **how) as process:
        try:
            decision, receipt = sorted(process.stdout.readline().split() for _ in range(2))
            assert decision[:3] == ["decision", "baseline", "BTC"]
            assert bot.server.event(receipt[1])["source"] == bot.id
            yield process
        finally:
            process.kill()


def test_it_heartbeats_gets_a_decision_and_obeys_stop(example, judge):
    with running(example, bot := NatsBot(judge, "node (eu).1*")) as process:
        assert judge.bot(bot.id)["health"] == "healthy"
        sent = judge.cli("send", "STOP", "--bot", bot.id, "--wait")
        assert "1 of 1" in sent.stdout
        assert (sent.returncode, process.wait(20)) == (0, 0)
    assert judge.bot(bot.id)["health"] == "stopped"


def test_it_is_back_after_a_restart_and_ends_when_its_key_is_revoked(example, judge):
    with running(example, bot := NatsBot(judge)) as process:
        judge.stop(signal.SIGKILL)
        judge.start()
        command_id = bot.order("FLATTEN")
        eventually(lambda: judge.get(f"/commands/{command_id}")["status"] == "FAILED", 40)
        bot.revoke()
        assert process.wait(40) == 1
