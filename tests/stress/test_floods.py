"""Under each flood a bot's death is told in time, and no living bot is called silent."""

import json
import secrets
import sys
import threading
import uuid
from contextlib import contextmanager, suppress
from datetime import datetime

import httpx
import pytest

from botplane.consumers.fleet.trimming import BASE_BYTES
from tests.support.backends import sql
from tests.support.bots import AlertingServer
from tests.support.server import Server, bot_path
from tests.support.waiting import eventually

pytestmark = pytest.mark.timeout(600)

THRESHOLD = 5
IN_TIME = 10
QUIET = "the-quiet-one"
LIVING = ("over-http", "over-nats")
MIB = 2**20


def beat(bot_id, **fields):
    return f"botplane.heartbeat.{bot_id}", json.dumps({"bot_id": bot_id, **fields}).encode()


@pytest.fixture
def server(tmp_path):
    settings = {"BOTPLANE_STALE_AFTER_SECONDS": THRESHOLD, "BOTPLANE_ALERT_GROUP_SECONDS": 1}
    with AlertingServer(tmp_path, **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


def stream(server, name):
    return server.wire("botplane").request(f"$JS.API.STREAM.INFO.BOTPLANE_{name}")["state"]


@contextmanager
def living_bots(server):
    """Neither waits for its heartbeats to be stored, which in a flood takes long."""
    done, wire = threading.Event(), server.wire()

    def live():
        while not done.wait(0.5):
            wire.publish(*beat("over-nats"))
            with suppress(httpx.TimeoutException):
                server.ingest.post("/ingest/heartbeat", json={"bot_id": "over-http"}, timeout=0.5)

    (thread := threading.Thread(target=live)).start()
    try:
        for bot_id in LIVING:
            eventually(
                lambda b=bot_id: server.admin.get(bot_path(b, "/timeline")).json().get("total")
            )
        yield
    finally:
        done.set()
        thread.join()


def drain(server):
    """Wait until NATS has stored or dropped all that was sent, and the watchdog has read it."""
    wire, marker = server.wire(), f"marker-{uuid.uuid4()}"

    def recorded():
        wire.publish(*beat(marker, status="STOPPED"))
        return server.get("/api/v1/log", domain="fleet", bot_id=marker)["total"]

    eventually(recorded, 180)


@contextmanager
def flood(server, messages):
    """The quiet bot's last heartbeat comes just before. Gives the alert that names it."""
    with living_bots(server):
        server.beat(QUIET)
        server.await_timeline(QUIET, "bot.first_seen")
        server.beat(QUIET)
        wire = server.wire()
        for message in messages:
            wire.publish(*message)
        alert = server.webhook.awaits(QUIET)[0]["message"]
        drain(server)
        (incident,) = eventually(lambda: server.incidents(QUIET))
        last_seen = datetime.fromisoformat(server.get(bot_path(QUIET))["last_seen"])
        silence = datetime.fromisoformat(incident["opened_at"]) - last_seen
        assert THRESHOLD < silence.total_seconds() < THRESHOLD + IN_TIME
        yield alert
        for bot_id in LIVING:
            assert "bot.went_stale" not in server.timeline(bot_id)


def test_many_processes_on_one_id(server):
    statuses, metadata = ("RUNNING", "ERROR", "STOPPED", "PAUSED"), {"book": "x" * 64_000}
    messages = [
        beat(
            "crowd",
            run_id=str(n % 50),
            version=str(n % 7),
            status=statuses[n % 4],
            metadata=metadata,
        )
        for n in range(2636)
    ]
    with flood(server, messages):
        server.beat("crowd", status="CRASHED", message="the last word")

        def last_recorded():
            (event,) = server.get("/api/v1/log", domain="fleet", bot_id="crowd", limit=1)["items"]
            return event["data"]["last"]["heartbeat"].get("message")

        assert eventually(last_recorded) == "the last word"
        assert stream(server, "FLEET")["bytes"] < 200_000


def test_twenty_thousand_ids_that_fall_silent_and_are_deleted(server):
    def count(**query):
        return server.get("/api/v1/incidents", status="unresolved", **query)["total"]

    with flood(server, [beat(uuid.uuid4().hex) for _ in range(20_000)]) as alert:
        assert alert.startswith(f"New:\n- {QUIET} ")

        # A second death, while the flood's own incidents are being opened.
        server.beat(QUIET)
        eventually(lambda: len(server.incidents(QUIET)) == 2, 60)
        last_seen = datetime.fromisoformat(server.get(bot_path(QUIET))["last_seen"])
        silence = datetime.fromisoformat(server.incidents(QUIET)[1]["opened_at"]) - last_seen
        assert silence.total_seconds() < THRESHOLD + IN_TIME
        eventually(lambda: count() == 20_001, 120)

        wanted = {"filter": {"seen_once": True, "health": "silent"}}
        answer = server.admin.post("/api/v1/fleet/delete", json=wanted, timeout=120)
        assert answer.status_code == 202 or answer.json()["total"] == 20_000
        eventually(lambda: count() == count(bot_id=QUIET) == 1, 120)
        eventually(lambda: stream(server, "HEARTBEATS")["messages"] < 100, 120)
        assert server.get("/bots")["total"] == len([QUIET, *LIVING, "marker"])


def test_a_hundred_thousand_core_publishes(server):
    """And some more, so that NATS's queue overflows, and it drops heartbeats."""
    kinds = (
        lambda n: beat("loud"),
        lambda n: beat(f"loud-{n % 100}"),
        lambda n: ("botplane.heartbeat.loud", b"garbage"),
        lambda n: (f"botplane.heartbeat.garbage-{n}", b"garbage"),
    )
    with flood(server, [kinds[n % 4](n // 4) for n in range(110_000)]):
        server.settle()
        assert server.get("/api/v1/log/rejected")["total"] <= 10_000


def test_heartbeats_of_a_mebibyte(server):
    def messages():
        dense = b'{"bot_id": "dense", "metadata": {"a": [' + b"[]," * (MIB // 3 - 20) + b"1]}}"
        yield from [("botplane.heartbeat.dense", dense)] * 5
        padding = b"x" * (MIB - 100)
        for n in range(400):
            field = (b'"message": "%s"', b'"metadata": {"a": "%s"}')[n % 2] % padding
            yield f"botplane.heartbeat.big-{n % 40}", b'{"bot_id": "big-%d", %s}' % (n % 40, field)

    with flood(server, messages()):
        assert "metadata: must be at most" in server.cli("log", "--rejected").stdout
        assert server.bot("big-0")["message"] == "x" * 1024


def test_samples_make_room_and_a_quiet_bot_keeps_its_last_word(new_server):
    server = new_server().start()
    server.beat("daily", symbol="FIRST")
    server.beat("daily", symbol="LAST")
    before, wire = server.bot("daily"), server.wire()
    for n in range(BASE_BYTES // MIB // 2 + 20):
        wire.request(f"botplane.heartbeat.garbage-{n}", b"?" * (2 * MIB - 1000))
    eventually(lambda: stream(server, "HEARTBEATS")["bytes"] < BASE_BYTES)
    server.await_timeline("daily", "bot.first_seen", "bot.sample_kept")
    server.settle()
    assert server.cli("replay", "--verify", "heartbeats").returncode == 0
    assert server.cli("replay", "heartbeats").returncode == 0
    assert server.bot("daily") == before


def test_made_up_ids_do_not_pile_up_in_the_table(tmp_path):
    script = "from botplane.consumers.fleet import trimming; trimming.BASE_BYTES = 2**21; "
    command = (sys.executable, "-c", script + "from botplane.runtime.cli import main; main()")
    with Server(tmp_path, command, BOTPLANE_MAX_BOTS=3) as server:
        wire = server.start().wire()
        for n in range(400):
            body = {"bot_id": f"id-{n}", "metadata": {"a": secrets.token_urlsafe(45_000)}}
            wire.request(f"botplane.heartbeat.id-{n}", body)
            if n % 20 == 0:
                server.settle()
        size = "SELECT pg_total_relation_size('botplane_heartbeats_v2.latest')"
        eventually(lambda: sql(server.database_url, size)[0][0] < 8 * MIB)  # of 24 that were sent
