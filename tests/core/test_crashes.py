"""`kill -9` in the middle of ingest: nothing acknowledged is lost or doubled."""

import itertools
import signal
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import pytest

from tests.support.backends import sql
from tests.support.server import bot_path
from tests.support.waiting import eventually
from tests.support.wire import Wire


class Writers:
    """Each write is about a bot of its own, so that none can push another out."""

    def __init__(self, server):
        self.acknowledged = {"http": [], "nats": [], "admin": []}
        self.statuses = set()
        self.done = threading.Event()
        self._server = server
        self._nats_url = server.nats_url()

    def run(self, kind):
        """None runs far ahead of the slowest, which would only make the checks take longer."""
        with suppress(OSError):
            ids = (f"{kind}-{number}" for number in itertools.count())
            while not self.done.is_set():
                with suppress(OSError, httpx.TransportError):
                    if len(self.acknowledged[kind]) < len(self.acknowledged["admin"]) + 300:
                        getattr(self, kind)(ids)
                self.done.wait(0.005)

    def http(self, ids):
        sent = self._server.ingest.post("/ingest/heartbeat", json={"bot_id": (bot_id := next(ids))})
        self._note("http", bot_id, sent)

    def admin(self, ids):
        self._note("admin", bot_id := next(ids), self._server.admin.put(bot_path(bot_id)))

    def nats(self, ids):
        with closing(Wire(self._nats_url)) as wire:
            for bot_id in itertools.islice(ids, 3):
                ack = wire.request(f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id})
                if ack and "error" not in ack:
                    self.acknowledged["nats"].append(bot_id)

    def _note(self, kind, bot_id, response):
        self.statuses.add(response.status_code)
        if response.is_success:
            self.acknowledged[kind].append(bot_id)

    def await_more(self, count):
        goals = {kind: len(ids) + count for kind, ids in self.acknowledged.items()}
        eventually(lambda: all(len(self.acknowledged[k]) >= n for k, n in goals.items()), 60)


def everything(server, path, **query):
    items = []
    while page := server.get(path, limit=1000, offset=len(items), **query)["items"]:
        items += page
    return items


@pytest.mark.parametrize("victim", ["botplane", "nats-server", "postgres"])
def test_nothing_acknowledged_is_lost_or_doubled(new_server, victim):
    server = new_server().start()
    for statement in ("ALTER SYSTEM SET fsync = on", "SELECT pg_reload_conf()"):
        sql(server.database_url, statement)
    writers = Writers(server)
    with ThreadPoolExecutor(3) as pool:
        running = [pool.submit(writers.run, kind) for kind in writers.acknowledged]
        try:
            for _ in range(2):
                writers.await_more(15)
                if victim == "botplane":
                    server.stop(signal.SIGKILL)
                    server.start()
                else:
                    (killed := server.child(victim)).kill()
                    eventually(lambda killed=killed: server.child(victim).pid != killed.pid)
                    server.wait_until_ready()
            writers.await_more(15)
        finally:
            writers.done.set()
    for writer in running:
        writer.result()

    server.flush_watchdog()
    recorded = Counter((e["bot_id"], e["type"]) for e in everything(server, "/api/v1/log"))
    beats = Counter(e["bot_id"] for e in everything(server, "/api/v1/log", domain="heartbeats"))
    listed = {bot["bot_id"] for bot in server.get("/bots", page_size=200)["items"]}
    for page in range(2, server.get("/bots")["total"] // 200 + 2):
        listed |= {bot["bot_id"] for bot in server.get("/bots", page_size=200, page=page)["items"]}
    for kind, bot_ids in writers.acknowledged.items():
        event = "bot.registered" if kind == "admin" else "bot.first_seen"
        assert {recorded[bot_id, event] for bot_id in bot_ids} == {1}
        assert listed >= set(bot_ids)
    assert set(recorded.values()) == set(beats.values()) == {1}
    assert writers.statuses <= {200, 202, 503}
    assert server.cli("replay", "heartbeats", "fleet", "fleet_journal", "--verify").returncode == 0
    assert "Traceback" not in server.output
