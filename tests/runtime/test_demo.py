"""`botplane up --demo`, and the README's steps on top of it."""

import os
import pty
import re
import select
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from botplane.runtime.demo import isolation
from botplane.runtime.demo.bots import CRASHER
from botplane.runtime.errors import CannotRun
from botplane.runtime.folder import DataFolder
from botplane.runtime.settings import Settings
from tests.support.programs import needs
from tests.support.server import BOTPLANE, OUTSIDE_URLS, Server, alive, bot_path
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


class Demo(Server):
    """Started as `make run` does, with no folder named, and with a real server's settings."""

    def __init__(self, home, outside):
        url = f"http://127.0.0.1:{outside.getsockname()[1]}"
        super().__init__(
            home,
            XDG_DATA_HOME=home,
            BOTPLANE_STALE_AFTER_SECONDS=8,
            BOTPLANE_LOCAL_COMMAND="false",
            BOTPLANE_ALERT_URLS=url.replace("http", "json"),
            BOTPLANE_ALERT_GROUP_SECONDS=0.1,
            **dict.fromkeys((*OUTSIDE_URLS, "BOTPLANE_PUBLIC_URL"), url),
        )
        del self.settings["BOTPLANE_DATA_DIR"]
        self.data, self.outside = self.home / "botplane-demo", outside

    def launch(self, stdout=None, **_):
        recipe = re.search(
            r"^run:.*\n.*/botplane (.*) \$\(ARGS\)", (ROOT / "Makefile").read_text(), re.M
        )
        with (self.home / "output").open("a") as output:
            self.process = subprocess.Popen(
                [*BOTPLANE, *recipe[1].split()],
                env=self.environment,
                cwd=self.home,
                stdout=stdout or output,
                stderr=output,
            )

    def items(self, path, **query):
        return self.get(path, **query)["items"]

    def steady_bots(self):
        return [
            b for b in self.items("/bots") if b["state"] == "RUNNING" and b["bot_id"] != CRASHER
        ]

    def heartbeats(self, bot_id):
        return [e["data"] for e in self.items("/api/v1/log", domain="heartbeats", bot_id=bot_id)]

    def obeys(self, bot_id, command_type, status):
        body = {"bot_id": bot_id, "command_type": command_type}
        assert self.admin.post("/commands", json=body).status_code == 202
        eventually(lambda: self.get(bot_path(bot_id))["status"] == status)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with (
        socket.create_server(("127.0.0.1", 0)) as outside,
        Demo(tmp_path_factory.mktemp("demo"), outside) as running,
    ):
        running.start(cold=True)
        eventually(lambda: len(running.steady_bots()) == 11, 60)
        yield running
        assert "Traceback" not in running.output


@needs("bash", "curl")
def test_the_readme_works_after_make_run(demo):
    (demo.home / ".venv").symlink_to(sys.prefix)
    (code,) = blocks("README.md", "python")
    (demo.home / "bot.py").write_text(code)
    for page in ("bots", "client"):
        (demo.home / f"{page}_page.py").write_text(*blocks(f"docs/{page}.md", "python"))
    _, credentials, curl, stop = blocks("README.md", "sh")
    script = f"""{credentials}
        python bot.py > decided & bot=$!
        trap 'kill $bot 2> /dev/null || true' EXIT
        python bots_page.py; python client_page.py
        {curl}
        timeout 60 sh -c 'until test -s decided; do sleep 0.1; done'
        {stop}
        wait $bot"""
    result = subprocess.run(
        ["bash", "-ec", script], env=demo.environment, cwd=demo.home, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert (demo.home / "decided").read_text().startswith("baseline ")
    assert "trend-btc" in result.stdout
    states = {"my-bot": "STOPPED", "curl-bot": "RUNNING", "nats-bot": "RUNNING"}
    for bot_id, state in (states | {"short-lived": "STOPPED"}).items():
        assert demo.bot(bot_id)["state"] == state
        demo.admin.delete(bot_path(bot_id))


def test_there_is_something_of_everything_and_all_of_it_is_marked(demo):
    eventually(lambda: demo.items("/api/v1/incidents", kind="stale_bot", bot_id="arbitrage-eth"))
    (letter,) = eventually(lambda: demo.items("/api/v1/dlq"))
    assert letter["reason_code"] == "UNKNOWN_SYMBOL"
    eventually(lambda: len({d["symbol"] for d in demo.items("/api/v1/decisions")} - {"BTC"}) == 5)
    decided = demo.items("/api/v1/decisions")[-1]["event_id"]
    flags = demo.get(f"/api/v1/events/{decided}")["enriched"]["quality_flags"]
    assert flags["missing_data"] == flags["provider_errors"] == []
    eventually(lambda: any(w["current"] for w in demo.get("/api/v1/status/snapshot")["workers"]))
    eventually(lambda: "state.saved" in demo.timeline("steady-saver"))
    assert "BTC at" in demo.admin.get("/api/v1/instances/1/logs?follow=false").text
    for bot in demo.items("/bots"):
        assert demo.get(bot_path(bot["bot_id"]))["metadata"]["simulated"] is True
    assert all(text in demo.output for text in ("simulated", f"Dashboard  {demo.url}/\n"))
    assert demo.secrets["BOTPLANE_ADMIN_PASSWORD"] not in demo.output
    assert not (demo.home / "botplane").exists()


def test_a_bot_crashes_with_a_message_whose_key_is_masked(demo):
    eventually(lambda: demo.get(bot_path(CRASHER))["status"] == "CRASHED")
    last, *earlier = demo.heartbeats(CRASHER)
    assert last["message"].splitlines()[-1] == (
        "ExchangeError: 401 Unauthorized (the API key has expired) for url: "
        "https://api.exchange.example/v1/funding?[masked]"
    )
    assert {(beat["status"], beat["run_id"]) for beat in earlier} == {("RUNNING", last["run_id"])}
    assert "ExchangeError" not in demo.output
    (incident,) = eventually(lambda: demo.get("/api/v1/incidents", bot_id=CRASHER)["items"])
    assert incident["kind"] == "bot_failing"
    assert incident["summary"].endswith(last["message"].splitlines()[-1])


def test_send_does_not_take_the_demo_for_a_real_server_that_is_down(demo):
    (real := DataFolder(demo.home / "botplane")).log.mkdir(parents=True)
    try:
        result = demo.cli("send", "STOP", "--all")
    finally:
        shutil.rmtree(real.path)
    assert (result.returncode, "BOTPLANE_DEMO=true" in result.stderr) == (1, True)
    assert demo.get("/commands", status="PENDING")["items"] == []


def test_its_bots_stop_and_start_on_command(demo):
    demo.obeys("trend-eth", "SAFE_MODE", "SAFE_MODE")
    demo.obeys("trend-eth", "STOP", "STOPPED")
    demo.obeys("trend-eth", "START", "RUNNING")


def test_nothing_reaches_what_the_real_settings_name(demo):
    assert not select.select([demo.outside], [], [], 0)[0]
    settings = isolation.confined(Settings.load(demo=True), "http://127.0.0.1:9", ())
    urls = {str(value) for name, value in settings if "url" in name and value}
    assert urls == {"http://127.0.0.1:9"}


def test_a_restart_goes_on_and_a_terminal_is_shown_the_password(demo):
    saves = demo.timeline("steady-saver").count("state.saved")
    status, children = demo.stop()
    assert status == 0
    assert not any(map(alive, children))
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", 0) as terminal, os.fdopen(theirs, "wb") as stdout:
        demo.start(stdout=stdout)
        line = next(line for line in terminal if b"Sign in" in line)
        login = {"username": "admin", "password": line.split()[-1].decode()}
        assert demo.anyone.post("/api/v1/auth/login", json=login).status_code == 200
    eventually(lambda: "bot.started" in demo.timeline("steady-saver"), 60)
    eventually(lambda: demo.timeline("steady-saver").count("state.saved") > saves)
    assert len(demo.items(bot_path("steady-saver", "/keys"))) == 1
    assert len(demo.get("/api/v1/instances")) == 1
    assert demo.get("/bots")["total"] == 12
    assert len({beat["run_id"] for beat in demo.heartbeats(CRASHER)}) == 1


def test_simulated_and_real_data_never_share_a_place(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))

    def check(name, **settings):
        (tmp_path / name).mkdir(exist_ok=True)
        isolation.check(DataFolder(tmp_path / name), Settings.load(**settings))

    (tmp_path / "real" / "log").mkdir(parents=True)
    for name in ("real", "botplane"):
        with pytest.raises(CannotRun, match="is for real data"):
            check(name, demo=True)
        check(name)
    with pytest.raises(CannotRun, match="BOTPLANE_NATS_URL"):
        check("new", demo=True, nats_url="nats://127.0.0.1:9")
    with pytest.raises(CannotRun, match="BOTPLANE_DATABASE_URL"):
        check("new", demo=True, database_url="postgresql://127.0.0.1:9/db")
    check("new", demo=True)
    with pytest.raises(CannotRun, match="holds a demo"):
        check("new")
