"""Throwing the tables away, and getting the same answers back."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.support.backends import sql
from tests.support.server import Server, bot_path
from tests.support.waiting import eventually

BOTS = 600
BUSY_PROJECTIONS = ("heartbeats", "fleet", "fleet_journal")


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("busy"), BOTPLANE_SYNC_INTERVAL="2m") as server:
        server.start()
        wire = server.wire()
        for _ in range(21):  # so that the log's first message is one that has been pushed out
            wire.publish("botplane.heartbeat.bot-0", {"bot_id": "bot-0"})
        for number in range(BOTS * 10):
            bot_id = f"bot-{number % BOTS}"
            wire.publish(f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id, "symbol": number})
        wire.request("botplane.heartbeat.noise", b"noise")
        server.beat("bot-1", version="2", status="STOPPED", metadata={"b": 1, "a": 2**70})
        server.admin.put(bot_path("bot-2"), json={"name": "Named"})
        server.admin.post(bot_path("bot-2", "/keys"))
        server.beat("gone")
        server.admin.delete(bot_path("gone"))
        server.flush_watchdog()
        yield server


def answers(server):
    paths = [f"/bots?page_size=200&page={page}" for page in (1, 2, 3, 4)]
    paths += ["/api/v1/fleet/summary", "/api/v1/log?limit=1000", "/api/v1/log/rejected"]
    paths += ["/api/v1/log?domain=heartbeats", "/api/v1/projections"]
    for bot_id in ("bot-1", "bot-2", "gone"):
        paths += [bot_path(bot_id, rest) for rest in ("", "/timeline", "/keys")]
    return {path: server.admin.get(path).text for path in paths}


@contextmanager
def write_load(server):
    done = threading.Event()

    def write():
        number = 0
        while not done.is_set():
            number += 1
            server.beat(f"bot-{number % 5 + 10}", symbol=str(number))
            named = server.admin.put(bot_path("bot-3"), json={"name": f"Name {number}"})
            assert (named.status_code, named.json()["name"]) == (200, f"Name {number}")
        return number

    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(write)
        try:
            yield done
        finally:
            done.set()
        assert writer.result() > 1


def test_a_restart_without_the_database_gives_the_same_answers_from_the_first(busy):
    busy.settle()
    before = answers(busy)
    busy.stop()
    shutil.rmtree(busy.data / "postgres")
    busy.start(ready=False, cold=True)
    first = eventually(lambda: busy.get("/bots"))
    assert first["total"] == BOTS
    assert answers(busy) == before


def test_a_plain_restart_rebuilds_nothing_and_records_nothing_twice(busy):
    before, built = answers(busy), busy.output.count("projection built")
    busy.stop()
    assert answers(busy.start()) == before
    assert busy.output.count("projection built") == built


def test_replay_under_load_fails_no_read_and_never_goes_back(busy):
    def read():
        reads, latest, events = 0, "", 0
        while not done.is_set():
            body = busy.get("/bots", sort="-last_seen")
            assert (body["total"], len(body["items"])) == (BOTS, 50)
            total = busy.get("/api/v1/log")["total"]
            assert body["items"][0]["last_seen"] >= latest
            assert total >= events
            reads, latest, events = reads + 1, body["items"][0]["last_seen"], total
        return reads

    with ThreadPoolExecutor(3) as pool, write_load(busy) as done:
        readers = [pool.submit(read) for _ in range(3)]
        replays = [busy.cli("replay", *BUSY_PROJECTIONS) for _ in range(3)]
    assert all(reader.result() > 3 for reader in readers)
    for replay in replays:
        assert replay.returncode == 0, replay.stderr
        assert "heartbeats: rebuilt" in replay.stdout


def test_verify_passes_under_load(busy):
    with write_load(busy):
        verified = busy.cli("replay", *BUSY_PROJECTIONS, "--verify", "--json")
    assert verified.returncode == 0, verified.stdout + verified.stderr
    assert all(verdict["position"] for verdict in json.loads(verified.stdout)[:2])


LATEST, BOTS_TABLE = "botplane_heartbeats_v2.latest", "botplane_fleet_v2.bots"


@pytest.mark.parametrize(
    ("projection", "tampering", "named"),
    [
        (
            "heartbeats",
            f"UPDATE {LATEST} SET symbol = 'X' WHERE bot_id = 'bot-7'",
            "latest (bot_id=bot-7) differs in symbol",
        ),
        (
            "heartbeats",
            f"DELETE FROM {LATEST} WHERE bot_id = 'bot-7'",
            "latest (bot_id=bot-7) is missing from the live table",
        ),
        (
            "heartbeats",
            f"INSERT INTO {LATEST} (bot_id, seq, subject) VALUES ('ghost', 1, 'ghost')",
            "latest (bot_id=ghost) is in the live table, but not in the log",
        ),
        (
            "fleet",
            f"UPDATE {BOTS_TABLE} SET given_name = 'X' WHERE bot_id = 'bot-2'",
            "bots (bot_id=bot-2) differs in given_name",
        ),
    ],
)
def test_verify_names_a_row_changed_by_hand_and_replay_mends_it(busy, projection, tampering, named):
    sql(busy.database_url, tampering)
    verified = busy.cli("replay", projection, "--verify")
    assert verified.returncode == 1
    assert named in verified.stdout
    path = f"/api/v1/projections/{projection}"
    assert busy.admin.post(f"{path}/verify").json()["total"] == 1
    assert busy.admin.post(f"{path}/rebuild?wait=true").json()["status"] == "rebuilt"
    assert busy.admin.post(f"{path}/verify").json()["total"] == 0


def test_a_rebuild_runs_in_the_background_one_at_a_time_and_shows_its_progress(busy):
    def progress():
        return busy.get("/api/v1/projections")["items"][0]["rebuild_position"]

    hold = f"SELECT pg_sleep(30) FROM {LATEST} LIMIT 1"  # a long query, which the swap waits for
    with ThreadPoolExecutor(1) as pool:
        pool.submit(sql, busy.database_url, hold)
        sleepers = "FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        eventually(lambda: sql(busy.database_url, f"SELECT pid {sleepers}"))
        begun = busy.admin.post("/api/v1/projections/heartbeats/rebuild")
        assert (begun.status_code, begun.json()["status"]) == (202, "rebuilding")
        assert busy.admin.post("/api/v1/projections/heartbeats/rebuild").status_code == 409
        eventually(lambda: (progress() or 0) > BOTS)
        assert busy.get("/bots")["total"] == BOTS
        sql(busy.database_url, f"SELECT pg_cancel_backend(pid) {sleepers}")
    eventually(lambda: progress() is None)
    assert busy.admin.post("/api/v1/projections/nothing/rebuild").status_code == 404


def test_tables_dropped_while_serving_come_back_unaided(busy):
    sql(busy.database_url, f"DROP TABLE {LATEST}")
    busy.beat("bot-9", symbol="AFTER")
    eventually(lambda: busy.get(bot_path("bot-9"))["symbol"] == "AFTER")
    assert busy.get("/bots")["total"] == BOTS


def test_a_database_from_another_log_is_rebuilt_once_the_loss_is_accepted(new_server):
    server = new_server().start()
    server.beat("old")
    server.await_timeline("old", "bot.first_seen")
    server.stop()
    shutil.rmtree(server.data / "log")
    server.start(ready=False)
    assert eventually(lambda: server.get("/bots"))["total"] == 1
    assert server.cli("check", "--accept-loss").returncode == 0
    eventually(lambda: server.get("/bots")["total"] == 0)
