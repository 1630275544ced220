"""The subcommands that talk to a running server."""

import json
import signal
import subprocess
import sys
from functools import partial

import pytest
from typer.main import get_command

from botplane.client.cli import SERVER_COMMANDS
from botplane.runtime.cli import app
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually


def run(server, *arguments):
    return server.cli(*arguments, forked=False)


def output(server, *arguments):
    result = run(server, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_credentials(server):
    values = json.loads(output(server, "credentials", "--json"))
    assert values["BOTPLANE_URL"] == server.url
    assert values["ADMIN_TOKEN"] == server.secrets["ADMIN_TOKEN"]
    assert values["BOT_NATS_URL"] == server.nats_url()
    address, user, password = (values[f"BOT_NATS_{n}"] for n in ("SERVER", "USER", "PASSWORD"))
    assert address.replace("//", f"//{user}:{password}@") == server.nats_url()
    for shown in (output(server, "credentials"), output(server, "credentials", "--env")):
        assert all(value in shown for value in values.values())
        assert server.secrets["BOTPLANE_SECRET_KEY"] not in shown


def test_status(server):
    report = json.loads(output(server, "status", "--json"))
    assert (report["status"], report["projections"][0]["name"]) == ("ready", "heartbeats")
    assert f"botplane at {server.url} is ready" in output(server, "status")


def test_bots_and_status_tell_health_and_why(new_server):
    server = new_server().start()
    assert "bots      none" in server.cli("status").stdout
    traceback = 'Traceback:\n  File "bot.py", line 3\nKeyError: [red]\x1b[2J\n'
    server.beat("crashed", status="crashed", message=traceback)
    server.beat("resting", status="STOPPED")
    server.admin.put(bot_path("new")).raise_for_status()
    server.settle()

    lines = [" ".join(line.split()) for line in server.cli("bots").stdout.splitlines()]
    assert [line.split()[2] for line in lines[1:4]] == ["failing", "never_seen", "stopped"]
    assert lines[5:] == [
        "BOT HEALTH WHY",
        "crashed failing It reported CRASHED: KeyError: [red]\\x1b[2J",
        "new never_seen It has sent no heartbeat yet",
    ]
    (bot,) = json.loads(server.cli("bots", "--health", "FAILING", "--json").stdout)
    assert bot.pop("health_detail") == f"It reported CRASHED: {traceback.strip()}"
    assert bot == server.get("/bots", q="crashed")["items"][0] | {"health": "failing"}
    (bot,) = json.loads(server.cli("bots", "--state", "stopped", "--json").stdout)
    assert bot["bot_id"] == "resting"
    assert server.cli("bots", "--degraded", "--health", "never_seen").stdout == "No bots\n"
    assert "'never_seen'" in server.cli("bots", "--health", "dead").stderr
    assert "3: 1 failing, 1 never seen, 1 stopped\n" in server.cli("status").stdout


def test_bots_lists_every_page_and_shows_names_as_text(new_server):
    server = new_server(BOTPLANE_STALE_AFTER_SECONDS=600).start()
    prefix, wire = unique(), server.wire()
    for number in range(1005):
        bot_id = f"{prefix}-{number:04}"
        wire.publish(f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id, "name": "[red]\x1b[2J"})
    wire.flush()
    eventually(lambda: server.get("/bots", q=prefix)["total"] == 1005)
    assert len(json.loads(output(server, "bots", "--search", prefix, "--json"))) == 1005
    table = output(server, "bots", "--search", prefix).splitlines()
    assert table[1].split()[:3] == [f"{prefix}-0000", "[red]\\x1b[2J", "healthy"]
    assert run(server, "bots", "--state", "asleep").stderr.startswith("botplane: state: ")


def test_log_and_its_rejected_messages(server):
    server.admin.put(bot_path(bot_id := unique()), json={"name": "Given"})
    server.wire().request(f"botplane.heartbeat.{bot_id}", b"?")
    server.settle()
    assert output(server, "log", "--bot", bot_id).split()[2:] == [
        "bot.registered",
        bot_id,
        "admin-token",
        "name=Given",
    ]
    assert f"botplane.heartbeat.{bot_id}" in output(server, "log", "--rejected", "-n", "1")


def test_following_the_log_misses_and_repeats_nothing_across_a_restart(new_server):
    server = new_server().start()
    server.admin.put(bot_path("one"))
    command = [*server.command, "log", "--follow", "--json", "--domain", "fleet"]
    interruptible = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # even under nohup
    how = {"env": server.environment, "stdout": subprocess.PIPE, "preexec_fn": interruptible}
    with subprocess.Popen(command, **how) as follower:
        try:
            assert json.loads(follower.stdout.readline())["bot_id"] == "one"
            server.admin.put(bot_path("two\u2028"))
            assert json.loads(follower.stdout.readline())["bot_id"] == "two\u2028"
            server.stop()
            server.start().admin.put(bot_path("three"))
            assert json.loads(follower.stdout.readline())["bot_id"] == "three"
        finally:
            follower.send_signal(signal.SIGINT)
    assert follower.returncode == 0


def test_an_unknown_projection_is_refused_with_the_choices(server):
    result = run(server, "replay", "nothing")
    assert result.returncode == 1
    assert "There are: heartbeats, fleet" in result.stderr


@pytest.mark.parametrize("command", ["credentials", "status", "bots", "log", "replay"])
def test_with_no_server_each_says_so_in_one_line(new_server, command):
    result = run(new_server(), command)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert "`botplane up`" in line


def test_help_loads_no_server_code():
    command = [sys.executable, "-X", "importtime", "-m", "botplane", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replay" in result.stdout
    assert not any(name in result.stderr for name in ("faststream", "starlette", "sqlalchemy"))


def test_the_small_client_knows_which_commands_are_the_servers():
    assert set(get_command(app).commands) == {*SERVER_COMMANDS, "run", "connect"}
