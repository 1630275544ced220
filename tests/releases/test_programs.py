"""Each release's examples, and the programs in its docs, run unchanged against this code."""

import json
import subprocess
import sys
import uuid
from contextlib import contextmanager

import pytest

from tests.releases.sample import RELEASES
from tests.support.server import bot_path, clean_environment
from tests.support.signals import SignalServer
from tests.support.waiting import eventually


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def examples(request):
    return request.param / "examples"


@pytest.fixture(scope="module")
def signal_server(examples, tmp_path_factory):
    """One for each release, since their bots have the same ids."""
    with SignalServer(
        tmp_path_factory.mktemp("programs"), BOTPLANE_BASELINE_MODEL="true"
    ) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture(scope="module")
def run(signal_server, examples):
    """Runs a program with the tokens loaded. It must have ended well by the end of the block."""
    loaded = clean_environment() | json.loads(signal_server.cli("credentials", "--json").stdout)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}

    @contextmanager
    def running(name, *arguments, **variables):
        command = [sys.executable, examples / name, *arguments]
        with subprocess.Popen(command, env=loaded | variables, **pipes) as process:
            try:
                yield process.stdout
                errors = process.communicate(timeout=20)[1]
                assert (process.returncode, "Traceback" in errors) == (0, False), errors
            finally:
                process.kill()

    return running


def obeys(signal_server, bot_id, command_type):
    """Returns the reason that the bot gave."""
    eventually(lambda: signal_server.get(bot_path(bot_id)))
    body = {"bot_id": bot_id, "command_type": command_type}
    issued = signal_server.admin.post("/commands", json=body).raise_for_status().json()
    path = f"/commands/{issued['command_id']}"
    eventually(lambda: signal_server.get(path)["status"] == "COMPLETED")
    return signal_server.get(path)["acks"][-1]["reason"]


def test_the_readme_bot_gets_a_decision_and_stops(signal_server, run):
    with run("readme_bot.py") as output:
        assert output.readline().startswith("baseline ")
        obeys(signal_server, "my-bot", "STOP")
    assert signal_server.bot("my-bot")["state"] == "STOPPED"


def test_the_threaded_bot_gets_a_decision_and_obeys(signal_server, run):
    with run("threaded_bot.py") as output:
        assert output.readline().startswith("baseline ")
        assert obeys(signal_server, "threaded-bot", "SAFE_MODE") == "No new signals will be sent"
        obeys(signal_server, "threaded-bot", "STOP")
    bot = signal_server.bot("threaded-bot")
    assert (bot["state"], bot["metadata"]["safe_mode"]) == ("STOPPED", True)


def test_the_async_bot_gets_a_decision_and_obeys(signal_server, run):
    with run("async_bot.py") as output:
        assert output.readline().startswith("Submitted ")
        assert output.readline().startswith("baseline ")
        assert obeys(signal_server, "async-bot", "FLATTEN").startswith("Closed ")
        obeys(signal_server, "async-bot", "STOP")
    assert signal_server.bot("async-bot")["state"] == "STOPPED"


def test_the_job_agent_finishes_its_order(signal_server, run):
    with run("job_agent.py", "0") as output:
        titles = output.read().splitlines()
    assert titles == ["Add the endpoint", "Write its tests", "Try it by hand"]
    signal_server.settle()
    reports = signal_server.get("/api/v1/log", domain="jobs")["items"]
    last = {report["data"]["title"]: report["data"] for report in reversed(reports)}
    assert [last[title]["state"] for title in titles] == ["done"] * 3
    assert last["Ship it"]["status"] == "done"


def test_the_stateful_bot_goes_on_from_its_saved_state(signal_server, run):
    account = uuid.uuid4()
    about = {"account_number": "1", "user_email": "ada@localhost", "broker": "tradier"}
    for path, body in {
        bot_path("saver"): {},
        f"/api/v1/broker-accounts/{account}": about | {"access_token": "t", "connected": True},
        bot_path("saver", f"/subscriptions/{account}"): {
            "active": True,
            "tickers": {"AAPL": {"quantity": 5}},
        },
    }.items():
        signal_server.admin.put(path, json=body).raise_for_status()
    key = signal_server.admin.post(bot_path("saver", "/keys")).json()["api_key"]
    for rounds in (1, 2):
        with run("stateful_bot.py", BOTPLANE_BOT_ID="saver", BOTPLANE_API_KEY=key) as output:
            assert output.read() == f"1 AAPL: {{'rounds': {rounds}, 'position': {5 * rounds}}}\n"


def test_the_example_of_an_event_declares_one(examples):
    """The block is part of a module, so it is given the one name that it uses."""
    code = (
        "from botplane.events.fleet import BotEvent\n"
        + (examples / "development_event.py").read_text()
        + "print(BotPaused(bot_id='b', reason='lunch').encode().decode())"
    )
    stored = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    data = {"bot_id": "b", "reason": "lunch"}
    assert stored == {"type": "bot.paused", "version": 1, "data": data}


def test_the_example_of_a_projection_and_a_route_works(examples, new_server):
    parts = (examples / f"development_{part}.py" for part in ("projection", "listing"))
    server = new_server()
    server.command = (sys.executable, "-c", "".join(part.read_text() for part in parts))
    server.start()
    for version in "123":
        server.beat("b", version=version)
    eventually(lambda: server.get("/api/v1/bots/b/upgrades") == {"count": 2})
