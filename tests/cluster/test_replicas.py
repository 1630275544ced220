"""Several API processes and workers behave as one botplane, and stand in for one another."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from tests.support.server import bot_path, unique
from tests.support.signals import EXAMPLE, SignalServer, drain, receive
from tests.support.sse import listen, take
from tests.support.waiting import eventually


def from_address(address):
    return {"X-Forwarded-For": address}


def submit(api, address="10.0.0.1"):
    return api.admin.post("/api/v1/signals", json=EXAMPLE, headers=from_address(address))


def test_every_stream_has_three_replicas_and_a_worker_serves_no_api(team):
    streams = team.nats.streams()
    assert {stream["config"]["num_replicas"] for stream in streams.values()} == {3}
    assert "BOTPLANE_SHELF" in streams
    assert team.workers[0].admin.get("/bots").status_code == 404


def test_a_write_through_one_is_read_through_the_other(team):
    one, other = team.apis
    for name in ("first", "second", "third"):
        one.admin.put(bot_path("shared"), json={"name": name}).raise_for_status()
        assert other.get(bot_path("shared"))["name"] == name
        one, other = other, one
    key = one.admin.post(bot_path("shared", "/keys")).json()
    bot = other.bearer(key["api_key"])
    assert bot.get("/api/bots/shared").status_code == 200
    with ThreadPoolExecutor() as threads:
        poll = threads.submit(bot.get, "/instances/shared/commands/pending?wait=25")
        one.admin.post("/commands", json={"bot_id": "shared", "command_type": "STOP"})
        assert [command["command_type"] for command in poll.result().json()] == ["STOP"]
    one.admin.delete(bot_path("shared", f"/keys/{key['id']}"))
    assert bot.get("/api/bots/shared").status_code == 403


def test_the_command_line_finds_a_server_by_its_address(team, new_server):
    api = team.apis[1]
    shell = new_server(
        BOTPLANE_DATA_DIR="", BOTPLANE_URL=api.url, ADMIN_TOKEN=api.secrets["ADMIN_TOKEN"]
    )
    assert shell.cli("replay", "fleet", "--verify").returncode == 0
    assert f"{api.url} is ready" in shell.cli("status").stdout


def test_a_session_begun_on_one_holds_and_ends_on_the_other(team):
    one = team.apis[0]
    login = {"username": "admin", "password": one.secrets["BOTPLANE_ADMIN_PASSWORD"]}
    cookie = one.client().post("/api/v1/auth/login", json=login).cookies["botplane_session"]
    here, there = (api.client({"Cookie": f"botplane_session={cookie}"}) for api in team.apis)
    assert there.get("/api/v1/auth/me").json()["username"] == "admin"
    there.post("/api/v1/auth/logout").raise_for_status()
    assert here.get("/api/v1/auth/me").status_code == 401


def test_sockets_and_streams_get_what_happens_anywhere(team):
    one, other = team.apis
    with (
        SignalServer.socket(other) as socket,
        listen(other.admin, "/api/v1/live", domain="jobs") as live,
    ):
        drain(socket)
        event_id = submit(one).json()["event_id"]
        assert receive(socket)["event_id"] == event_id
        job = {"role": "backend", "state": "running", "chat_id": 1, "title": "Elsewhere"}
        one.admin.put("/api/v1/jobs/j-1", json=job).raise_for_status()
        assert take(live, 1)[0][1]["data"]["title"] == "Elsewhere"


def test_a_rate_limit_is_one_allowance_for_all(team):
    with ThreadPoolExecutor(6) as threads:
        answers = list(threads.map(lambda api: submit(api, "10.0.0.2"), team.apis * 12))
    assert sorted(answer.status_code for answer in answers) == [201] * 10 + [429] * 14
    assert submit(team.apis[0], "10.0.0.3").status_code == 201


def test_failed_logins_and_open_streams_are_counted_together(team):
    guess, headers = {"username": "admin", "password": "a wrong guess"}, from_address("10.0.0.4")
    tries = [
        a.anyone.post("/api/v1/auth/login", json=guess, headers=headers) for a in team.apis * 3
    ]
    assert [answer.status_code for answer in tries] == [401] * 5 + [429]

    def opens(api):
        with api.admin.stream("GET", "/api/v1/status/stream", headers=headers) as response:
            return response.status_code == 200

    with ExitStack() as stack:
        for api in team.apis:
            stack.enter_context(listen(api.admin, "/api/v1/status/stream", headers))
        assert not any(map(opens, team.apis))
    eventually(lambda: opens(team.apis[0]), 10)


def test_when_a_worker_freezes_or_dies_the_other_does_all_its_work(team):
    api, leases = team.apis[0], ("instances", "incidents", "market")

    def all_is_done_by(worker, address):
        eventually(lambda: all(map(worker.holds, leases)), 60)
        api.beat(bot_id := unique())
        event_id = submit(api, address).json()["event_id"]
        instance = api.admin.post("/api/v1/instances", json={"display_name": unique()}).json()
        eventually(lambda: api.get(f"/api/v1/events/{event_id}")["status"] == "PUBLISHED", 60)
        eventually(
            lambda: api.get(f"/api/v1/instances/{instance['id']}")["status"] == "running", 60
        )
        return bot_id, team.webhook.awaits(bot_id)

    first, second = sorted(team.workers, key=lambda worker: not worker.holds("instances"))
    assert not any(first.holds(lease) and second.holds(lease) for lease in leases)
    first.process.send_signal(signal.SIGSTOP)
    try:
        bot_id, alerts = all_is_done_by(second, "10.0.0.5")
    finally:
        first.process.send_signal(signal.SIGCONT)
    eventually(lambda: not any(map(first.holds, leases)))
    second.stop(signal.SIGKILL)
    all_is_done_by(first, "10.0.0.6")
    assert team.webhook.about(bot_id) == alerts
    assert api.timeline(bot_id).count("bot.went_stale") == 1


def test_one_nats_node_can_be_lost_and_without_a_majority_writes_get_503(team):
    api, nodes = team.apis[0], team.nats.nodes

    def beat():
        return api.ingest.post("/ingest/heartbeat", json={"bot_id": "last", "status": "STOPPED"})

    nodes[0].kill()
    eventually(lambda: beat().status_code == 202, 60)
    nodes[1].kill()
    refusal = beat()
    assert (refusal.status_code, "The log is unavailable" in refusal.text) == (503, True)
    nodes[0].start()
    eventually(lambda: beat().status_code == 202, 60)
