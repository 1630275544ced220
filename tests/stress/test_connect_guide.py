"""Each way in docs/connect.md, run as it is written, with no more than the guide gives a bot."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.freqtrade import Freqtrade
from tests.support.programs import needs
from tests.support.server import bot_path, clean_environment
from tests.support.waiting import eventually

GUIDE = (Path(__file__).parents[2] / "docs/connect.md").read_text()
BLOCKS = {
    section.partition("\n")[0]: re.search(r"```(\w+)\n(.*?)```", section, re.DOTALL).groups()
    for section in GUIDE.split("\n## ")[1:]
}
PATH = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
FOR_THE_BOT = ("BOTPLANE_URL", "BOTPLANE_API_KEY", "BOT_NATS_SERVER")

pytestmark = needs("bash", "curl")


@pytest.fixture
def follow(server, tmp_path):
    script = BLOCKS["Issue a key"][1] + "echo; printenv " + " ".join(FOR_THE_BOT)
    printed = subprocess.check_output(["bash", "-ec", script], env=server.environment | PATH)
    given = dict(zip(FOR_THE_BOT, printed.decode().splitlines()[-3:], strict=True))

    @contextmanager
    def following(heading):
        language, code = BLOCKS[heading]
        command = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
        how = {"env": clean_environment() | PATH | given, "cwd": tmp_path, "text": True}
        with subprocess.Popen([*command, code], stdout=subprocess.PIPE, **how) as process:
            try:
                yield process
            finally:
                process.kill()

    yield following
    server.admin.delete(bot_path("my-bot")).raise_for_status()


def becomes(server, health):
    eventually(lambda: server.bot("my-bot")["health"] == health)


def obeys_stop(server):
    becomes(server, "healthy")
    assert server.cli("send", "STOP", "--bot", "my-bot", "--wait").returncode == 0
    becomes(server, "stopped")


@pytest.mark.parametrize(("heading", "status"), [("Any program", 143), ("Python", 0)])
def test_it_runs_until_it_is_stopped(server, follow, heading, status):
    with follow(heading) as process:
        obeys_stop(server)
        assert process.wait(20) == status


def test_freqtrade(server, follow, tmp_path):
    with Freqtrade() as freqtrade:
        api = {
            "enabled": True,
            "listen_ip_address": "127.0.0.1",
            "listen_port": int(freqtrade.url.rpartition(":")[2]),
            "username": freqtrade.username,
            "password": freqtrade.password,
        }
        (tmp_path / "user_data").mkdir()
        (tmp_path / "user_data/config.json").write_text(json.dumps({"api_server": api}))
        with follow("freqtrade"):
            obeys_stop(server)
        assert freqtrade.state == "stopped"


@pytest.mark.parametrize("heading", ["HTTP", "Pings"])
def test_it_is_heard_from(server, follow, heading):
    with follow(heading) as process:
        assert process.wait(20) == 0
    becomes(server, "healthy")


def test_webhooks(server, follow):
    with follow("Webhooks") as process:
        event_id = json.load(process.stdout)["event_id"]
    reader = server.bearer(server.secrets["AUTH_TOKEN_READ"])
    assert reader.get(f"/api/v1/events/{event_id}").json()["source"] == "my-bot"


def test_nats(server, follow):
    with follow("NATS") as process:
        becomes(server, "healthy")
        assert server.cli("send", "STOP", "--bot", "my-bot").returncode == 0
        assert (process.communicate(timeout=20)[0], process.returncode) == ("STOP\n", 0)
