"""`botplane up`: starting, refusing to start, and stopping."""

import json
import os
import signal
import socket
import stat
import sys

import asyncpg
import pytest

from botplane.runtime.domains import PROJECTIONS
from tests.support import sse
from tests.support.backends import free_port, plain_nats, sql
from tests.support.server import Server, alive
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """One that has made its folder itself."""
    with Server(tmp_path_factory.mktemp("cold")) as running:
        yield running.start(cold=True)
        assert "Traceback" not in running.output


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def refusal(server):
    result = server.cli("up", forked=False)
    assert (result.returncode, result.stdout) == (1, "")
    (line,) = result.stderr.splitlines()
    return line


@pytest.mark.parametrize("signum", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_everything_even_with_a_stream_open(new_server, signum):
    server = new_server(forked=False).start()
    with sse.listen(server.admin, "/api/v1/live") as stream:
        next(stream)
        status, children = server.stop(signum)
        assert list(stream) == []
    assert status == 0
    assert len(children) >= 2
    assert not any(map(alive, children))
    assert "Traceback" not in server.output
    assert '"error"' not in server.output


def test_it_stops_even_with_both_servers_frozen(new_server):
    server = new_server(forked=False).start()
    for child in server.children():
        child.send_signal(signal.SIGSTOP)
    status, children = server.stop()
    assert status == 0
    assert not any(map(alive, children))


@pytest.mark.parametrize("signum", [signal.SIGTERM, signal.SIGKILL])
def test_a_first_start_that_is_interrupted_leaves_nothing_in_the_way(new_server, signum):
    server = new_server()
    server.launch(forked=False)
    server.child("initdb", 120)
    _, children = server.stop(signum)
    eventually(lambda: not any(map(alive, children)))
    assert server.start().get("/bots")["total"] == 0


def test_after_kill_9_no_child_lives_on_and_a_frozen_one_is_cleared_away(new_server):
    server = new_server().start()
    server.beat("kept")
    (frozen := server.child("nats-server")).send_signal(signal.SIGSTOP)
    _, children = server.stop(signal.SIGKILL)
    eventually(lambda: not any(alive(child) for child in children if child != frozen))
    assert server.start().get("/bots")["total"] == 1
    assert not alive(frozen)


def test_a_data_folder_in_use_gets_one_line_and_its_server_is_left_alone(server, new_server):
    second = new_server(BOTPLANE_DATA_DIR=server.data)
    assert (
        refusal(second) == f"botplane: The data folder {server.data} is in use by another botplane"
    )
    assert server.cli("status").returncode == 0


@pytest.mark.parametrize(("setting", "flag"), [("PORT", "--port"), ("NATS_PORT", "--nats-port")])
def test_a_taken_port_gets_one_line(new_server, setting, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        line = refusal(new_server(**{f"BOTPLANE_{setting}": port}))
    assert line == f"botplane: Port {port} is already in use: choose another with {flag}"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("BOTPLANE_STALE_AFTER_SECONDS", "soon"),
        ("BOTPLANE_SECRET_KEY", "hunter2"),
        ("BOTPLANE_NATS_URL", "http://user:hunter2@localhost"),
        ("BOTPLANE_DATABASE_URL", "postgresql://user:hunter2@localhost:port/db"),
        ("BOTPLANE_TRUSTED_PROXIES", "10.0.0.0/99"),
        ("AUTH_MODE", "maybe"),
    ],
)
def test_a_bad_setting_is_named_and_not_repeated(new_server, name, value):
    server = new_server()
    (server.home / ".env").write_text(f"{name}={value}\n")
    line = refusal(server)
    assert line.startswith(f"botplane: {name}: ")
    assert "hunter2" not in line


def test_the_folder_is_private_and_only_one_file_holds_secrets(server):
    assert (mode(server.data), mode(server.data / "secrets.json")) == (0o700, 0o600)
    generated = [value for name, value in server.secrets.items() if name not in server.settings]
    assert len(set(generated)) >= 9
    command_lines = " ".join(word for child in server.children() for word in child.cmdline())
    for secret in generated:
        assert server.holds_in_clear(secret) == []
        assert secret not in command_lines


def test_a_postgres_folder_that_is_not_ours_is_left_alone(new_server):
    server = new_server()
    (theirs := server.data / "postgres").mkdir(parents=True)
    (theirs / "init.sql").write_text("theirs")
    assert f"{theirs} was not made by botplane" in refusal(server)
    assert (theirs / "init.sql").read_text() == "theirs"


def test_with_its_password_lost_the_database_is_made_anew(new_server):
    server = new_server().start()
    server.beat("kept")
    server.stop()
    file = server.data / "secrets.json"
    file.write_text(json.dumps({"BOTPLANE_SECRET_KEY": server.secrets["BOTPLANE_SECRET_KEY"]}))
    assert server.start().bot("kept")


def test_postgres_needs_its_password(server):
    with pytest.raises(asyncpg.InvalidPasswordError):
        sql(server.database_url.replace(server.secrets["postgres_password"], "wrong"), "SELECT 1")


def test_the_operators_own_tokens_are_used_and_not_written_down(new_server):
    admin, ingest = 'my "admin" token', '1e3 $HOME \\ "é" #{x}@/'
    server = new_server(ADMIN_TOKEN=admin, BOTPLANE_INGEST_TOKEN=ingest)
    server.start()
    server.wire().request("botplane.heartbeat.b", {"bot_id": "b"})
    assert server.anyone.post(
        "/ingest/heartbeat", auth=("", ingest), json={"bot_id": "b"}
    ).is_success
    assert server.bot("b")
    assert "ADMIN_TOKEN" not in (server.data / "secrets.json").read_text()
    assert server.holds_in_clear(admin) == server.holds_in_clear(ingest) == []
    del server.settings["ADMIN_TOKEN"]
    assert server.cli("bots").returncode == 0


def patched(statement):
    """A botplane command in which `statement` has run first."""
    script = f"{statement}; from botplane.runtime.cli import main; main()"
    return (sys.executable, "-c", script)


def test_a_client_that_never_finishes_its_request_is_cut_off(new_server):
    server = new_server()
    server.command = patched("from botplane.runtime import serving; serving.CLIENT_SECONDS = 0.5")
    address = ("127.0.0.1", int(server.start().settings["BOTPLANE_PORT"]))
    refused = b"POST /ingest/heartbeat HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n"
    with sse.listen(server.admin, "/api/v1/live") as stream:
        for first, then in ((b"", b""), (b"GET /", b""), (refused, b"{"), (refused, b"{}")):
            with (
                socket.create_connection(address, timeout=10) as client,
                client.makefile("rb") as reply,
            ):
                client.sendall(first)
                if then:
                    assert b"401" in reply.readline()
                    client.sendall(then)
                reply.read()  # to the end, or else the socket's time-out fails the test
        server.beat("heard")
        assert sse.take(stream, 1)[0][1]["bot_id"] == "heard"


def test_each_identity_works_inside_private_folders_and_loosens_none(new_server):
    """As root, these are the two ways to run Postgres, and then an ordinary user's."""
    server = new_server()
    server.home.chmod(0o700)
    server.settings["BOTPLANE_DATA_DIR"] = server.data = server.home / ("deep" * 40) / "data"
    before = {path: mode(path) for path in (server.home, *server.home.parents)}
    only = "from botplane.runtime.embedded.postgres import Postgres as P; P.identities = "
    commands = [server.command]
    if os.geteuid() == 0:
        commands = [patched(only + "('nobody',)"), server.command]
        commands.append(("unshare", "--user", "--map-user=1234", "--map-group=1234", *commands[1]))
    for number, command in enumerate(commands, 1):
        server.command = command
        server.start(cold=True).beat(f"bot-{number}")
        server.settle()
        assert server.get("/bots")["total"] == number
        server.stop()
    assert server.output.count("projection built") == len(PROJECTIONS)
    assert {path: mode(path) for path in before} == before
    assert mode(server.data) == mode(server.data / "postgres") == 0o700


def test_outside_servers_through_the_two_urls(new_server, tmp_path, database_url):
    with plain_nats(tmp_path / "nats", "--user", "u", "--pass", "p@ss/") as url:
        urls = f"nats://127.0.0.1:{free_port()}," + url.replace("//", "//u:p%40ss%2F@")
        server = new_server(BOTPLANE_NATS_URL=urls, BOTPLANE_DATABASE_URL=database_url).start()
        server.beat("outside")
        server.await_timeline("outside", "bot.first_seen")
        assert server.children() == []
        assert not {path.name for path in server.data.iterdir()} & {"log", "postgres"}
        server.stop()

        server.settings["BOTPLANE_DATABASE_URL"] = database_url.replace(":password@", ":hunter2@")
        assert "BOTPLANE_DATABASE_URL): password authentication failed" in refusal(server)
        server.settings["BOTPLANE_NATS_URL"] = url
        assert "BOTPLANE_NATS_URL): 'Authorization Violation'" in refusal(server)


def test_it_starts_and_takes_heartbeats_while_an_outside_database_is_away(new_server):
    server = new_server(BOTPLANE_DATABASE_URL=f"postgresql://u:p@127.0.0.1:{free_port()}/db")
    server.start(ready=False)
    eventually(lambda: server.beat("early") is None)
    assert server.admin.get("/bots").status_code == 503
