"""Pruning gives real space back, whatever state botplane is in."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx

from tests.support.accounts import Bot
from tests.support.disks import MIB, disk_incidents, save_until_refused, small_disk
from tests.support.jobs import job
from tests.support.nats_cluster import NatsCluster
from tests.support.outages import postgres_down
from tests.support.pruning import assert_sound, prune, size_of, stored
from tests.support.replicas import Replica, shared_secrets
from tests.support.waiting import eventually


def report_often(server, jobs, times):
    wire, report = server.wire(), {"chat_id": 1, "role": "r", "state": "done"}
    for number in range(jobs * times):
        body = report | {"title": os.urandom(50).hex(), "live_phase": os.urandom(50).hex()}
        send = wire.publish if number % 100 < 99 else wire.request
        send(f"botplane.job.{number % jobs}", body)


def test_a_disk_that_one_bot_has_filled_is_recovered_without_a_restart(new_server):
    with small_disk((server := new_server()).data, 192) as disk, server:
        server.start(cold=True, forked=True)
        quiet, bot = Bot(server), Bot(server)
        quiet.save(quiet.item({"saved": "once"}))
        refusal, taken = save_until_refused(bot, 300_000)
        assert refusal.status_code == 507
        eventually(lambda: disk_incidents(server, "open"))
        free, log = disk.free, size_of(server.data / "log")
        disk.fill(leaving=MIB // 2)

        assert prune(server)["states"] > 30
        disk.clear()
        assert size_of(server.data / "log") < 18 * MIB < log / 2  # the first file, and the last
        assert disk.free > free + log - 18 * MIB
        assert (quiet.state(), bot.state()) == ({"saved": "once"}, taken)
        eventually(lambda: bot.post(bot.item({"saved": "again"})).is_success)
        eventually(lambda: not disk_incidents(server, "unresolved"))
        assert_sound(server)
    assert "No space left" not in server.output


def test_a_stopped_botplane_gets_the_room_of_its_tables_back(new_server):
    server = new_server().start()
    report_often(server, jobs=10, times=800)
    server.settle()
    server.stop()
    tables = size_of(server.data / "postgres/base")

    assert prune(server, "--dry-run") == prune(server) == {"states": 0, "jobs": 7990, "signals": 0}
    assert size_of(server.data / "postgres/base") < tables - 3 * MIB
    assert server.cli("check").returncode == 0
    assert server.start().get("/api/v1/log", type="job")["total"] == 10
    assert_sound(server)


def test_the_log_is_pruned_while_postgres_is_down(new_server):
    server = new_server().start()
    for _ in range(3):
        job(server, 1, job_id="j")
    server.settle()
    with postgres_down(server):
        answer = json.loads(server.cli("prune", "--before", "now", "--json").stdout)
        assert "prune again" in answer["warning"]
        assert stored(server, "jobs") == 1
        server.stop()
        assert "prune again" in server.cli("prune", "--before", "now").stdout
    assert_sound(server.start())


def test_a_damaged_stream_is_left_alone_and_holds_up_no_other(new_server):
    server = new_server().start()
    bot = Bot(server)
    for n in range(3):
        bot.save(bot.item({"n": n}))
        job(server, 1, job_id="j")
    server.wire("botplane").request("$JS.API.STREAM.MSG.DELETE.BOTPLANE_JOBS", {"seq": 2})

    result = server.cli("prune", "--before", "now")
    assert result.returncode == 1
    assert "the jobs stream has lost sequence 2" in result.stderr
    assert (stored(server, "jobs"), stored(server, "states")) == (2, 1)


def test_a_prune_that_is_killed_leaves_a_sound_log_and_the_next_finishes_it(new_server):
    server = new_server().start()
    report_often(server, jobs=3000, times=2)
    wire, info = server.wire("botplane"), "$JS.API.STREAM.INFO.BOTPLANE_JOBS"

    def start_pruning():
        with suppress(httpx.TransportError):
            server.admin.post("/api/v1/prune", json={"before": "now"})

    with ThreadPoolExecutor(1) as thread:
        thread.submit(start_pruning)
        eventually(lambda: wire.request(info)["state"]["messages"] < 6000)
        server.stop(signal.SIGKILL)
    assert 3000 < stored(server.start(), "jobs") < 6000
    assert server.cli("check").returncode == 0
    prune(server)
    assert stored(server, "jobs") == 3000
    assert_sound(server)


def test_prunes_backups_replays_and_writers_can_all_run_at_once(new_server, tmp_path):
    server = new_server().start()
    bot, done = Bot(server), False

    def again_and_again(work):
        while not done:
            work()

    def replay(action):
        for name in ("states", "states_journal"):
            answer = server.admin.post(f"/api/v1/projections/{name}/{action}?wait=true")
            assert answer.status_code in (200, 503), answer.text
            assert not answer.json().get("total"), answer.text

    works = (
        lambda: bot.save(bot.item({"noise": os.urandom(20_000).hex()})),
        lambda: server.admin.post("/api/v1/prune", json={"before": "now"}).raise_for_status(),
        lambda: [replay(action) for action in ("verify", "rebuild")],
    )
    works[0]()
    with ThreadPoolExecutor(len(works)) as threads:
        running = [threads.submit(again_and_again, work) for work in works]
        try:
            for number in range(3):
                assert server.cli("backup", tmp_path / f"{number}.backup").returncode == 0
        finally:
            done = True
    for each in running:
        each.result()
    assert_sound(server)

    restored = new_server(BOTPLANE_SECRET_KEY=server.secrets["BOTPLANE_SECRET_KEY"])
    assert restored.cli("restore", tmp_path / "2.backup").returncode == 0
    bot.client = restored.start().client({"x-api-key": bot.key["api_key"]})
    assert bot.state().keys() == {"noise"}
    assert_sound(restored)


def test_in_a_cluster_a_worker_keeps_the_retention_while_an_admin_prunes(tmp_path, database_url):
    with NatsCluster(tmp_path / "nats") as nats:
        settings = shared_secrets() | nats.settings
        settings |= {"BOTPLANE_DATABASE_URL": database_url, "BOTPLANE_RETENTION_DAYS": 1e-6}
        with (
            Replica(tmp_path / "api", "api", **settings) as api,
            Replica(tmp_path / "worker", "worker", **settings) as worker,
        ):
            api.launch()
            worker.launch()
            worker.attach()
            bot = Bot(api.attach())
            for n in range(30):
                bot.save(bot.item({"n": n}))
                if n % 10 == 5:
                    api.admin.post("/api/v1/prune", json={"before": "now"}).raise_for_status()
            eventually(lambda: api.timeline(bot.slug).count("state.saved") == 1)
            assert worker.holds("retention")
            assert bot.state() == {"n": 29}
            assert api.admin.post("/api/v1/log/check").json()["whole"]
            assert api.admin.post("/api/v1/projections/states/verify").json()["total"] == 0
