"""NATS is dead, frozen, or out of room."""

import os
import re
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from botplane.core.errors import LogUnavailable
from botplane.core.log.log import Log
from botplane.events.jobs import JOBS
from botplane.runtime.domains import STREAMS
from botplane.runtime.embedded import nats
from tests.chaos.faults import CURES
from tests.chaos.rig import Process
from tests.support.backends import accepts, free_port, plain_nats
from tests.support.replicas import Replica, shared_secrets
from tests.support.server import BOTPLANE, bot_path, unique
from tests.support.signals import EXAMPLE
from tests.support.waiting import eventually

JOB = {"role": "backend", "state": "done", "chat_id": 1, "title": "A job"}
UNSHARE = ("unshare", "--mount", *(["--map-root-user"] if os.geteuid() else []))
NO_ROOM = "its disk is full, or JetStream's storage limit is reached"


class Broker:
    def __init__(self, folder):
        self.folder, self.port = folder, free_port()

    def launch(self):
        flags = ("-js", "-sd", self.folder, "-a", "127.0.0.1", "-p", str(self.port))
        self.process = subprocess.Popen([nats.program(), *flags], stderr=subprocess.DEVNULL)
        eventually(lambda: accepts(self.port))


@pytest.fixture
def pair(tmp_path, database_url):
    """An API process and a worker, and their NATS."""
    with ExitStack() as stack:
        (nats_server := Broker(tmp_path / "nats")).launch()
        stack.callback(Process(nats_server).kill)
        settings = shared_secrets() | {
            "BOTPLANE_NATS_URL": f"nats://127.0.0.1:{nats_server.port}",
            "BOTPLANE_DATABASE_URL": database_url,
        }
        replicas = [Replica(tmp_path / role, role, **settings) for role in ("api", "worker")]
        for replica in replicas:
            stack.enter_context(replica).launch()
        yield Process(nats_server), *(replica.attach() for replica in replicas)


def write_to_each_contract(api, bot):
    writes = {
        "fleet": lambda: api.ingest.post("/ingest/heartbeat", json={"bot_id": "saver"}),
        "jobs": lambda: api.ingest.put("/api/v1/jobs/one", json=JOB),
        "signals": lambda: api.admin.post("/api/v1/signals", json=EXAMPLE),
        "instances": lambda: api.admin.post("/api/v1/instances", json={"display_name": unique()}),
        "bot data": lambda: bot.post("/api/bots/saver/state", json={"states": []}),
    }
    with ThreadPoolExecutor(len(writes)) as threads:
        return dict(zip(writes, threads.map(lambda write: write(), writes.values()), strict=True))


def effort(replica):
    """Its CPU seconds, and the failures of each piece of its background work."""
    metrics = replica.admin.get("/api/v1/metrics").text
    failures = re.findall(r'service_failures_total\{service="(.*)"\} (\S+)', metrics)
    cpu = sum(psutil.Process(replica.process.pid).cpu_times()[:2])
    return cpu, {service: float(count) for service, count in failures}


@pytest.mark.parametrize("how", CURES)
def test_without_nats_writes_get_503_and_nothing_spins_or_hangs(pair, how):
    nats_server, api, worker = pair
    api.admin.put(bot_path("saver"))
    bot = api.bearer(api.admin.post(bot_path("saver", "/keys")).json()["api_key"])
    began, cpu_before = time.monotonic(), {each: effort(each)[0] for each in (api, worker)}

    getattr(nats_server, how)()
    for contract, answer in write_to_each_contract(api, bot).items():
        assert (answer.status_code, answer.headers["retry-after"]) == (503, "1"), contract
        why = re.search('"(The log is unavailable: [^"]*)"', answer.text)[1]
        assert answer.json() == {
            "signals": {"error": {"code": "SERVICE_UNAVAILABLE", "message": why}},
            "bot data": {"error": why, "code": "SERVICE_UNAVAILABLE"},
        }.get(contract, {"detail": why})
    eventually(lambda: effort(worker)[1]["log"] >= (6 if how == "kill" else 1), 60)
    for replica in (api, worker):
        (cpu, failures), seconds = effort(replica), time.monotonic() - began
        assert max(failures.values()) < 10 + 4 * seconds
        assert cpu - cpu_before[replica] < 0.5 + seconds / 2

    getattr(nats_server, CURES[how])()
    eventually(lambda: all(a.is_success for a in write_to_each_contract(api, bot).values()), 60)
    eventually(lambda: "bot.first_seen" in api.timeline("saver") and worker.holds("market"), 60)

    getattr(nats_server, how)()
    with ThreadPoolExecutor() as threads:
        assert [status for status, _ in threads.map(Replica.stop, (api, worker))] == [0, 0]
    assert "Traceback" not in api.output + worker.output


async def test_at_the_storage_limit_writes_are_refused_by_name_until_there_is_space(tmp_path):
    (config := tmp_path / "nats.conf").write_text("jetstream { max_file_store: 1MB }")
    with plain_nats(tmp_path / "nats", "--config", config) as url:
        await (log := Log([url], STREAMS)).connect()
        stored = []

        async def fill():
            for number in range(20):
                stored.append(await log.publish(f"botplane.job.{number}", bytes(200_000)))

        with pytest.raises(LogUnavailable, match=NO_ROOM):
            await fill()
        assert [message.seq async for message in log.between(JOBS, 0, stored[-1])] == stored
        await log.purge(JOBS, "botplane.job.>", through=3)
        assert await log.publish("botplane.job.late", b"{}") == stored[-1] + 1
        await log.close()


def can_mount():
    return shutil.which("unshare") and not subprocess.run([*UNSHARE, "true"]).returncode


@pytest.mark.skipif(not can_mount(), reason="needs a mount namespace")
def test_a_full_disk_gives_a_clear_refusal_and_loses_nothing(new_server, database_url):
    server = new_server(BOTPLANE_DATABASE_URL=database_url)
    (folder := server.data / "log").mkdir(parents=True, mode=0o700)
    mount = 'mount -t tmpfs -o size=16m,mode=700 tmpfs "$0" && exec "$@"'
    server.command = (*UNSHARE, "sh", "-c", mount, folder, *BOTPLANE)
    server.start()
    acknowledged = set()

    def register():
        """Unlike a report, this may use the reserve, and so meets the end of the disk."""
        answer = server.admin.put(bot_path(bot_id := unique()))
        assert answer.status_code in (200, 202, 503)
        if answer.is_success:
            acknowledged.add(bot_id)
        return answer

    def nothing_is_lost():
        entries = server.get("/api/v1/log", domain="fleet", limit=1000)["items"]
        return acknowledged <= {entry["bot_id"] for entry in entries}

    assert register().is_success
    ballast = Path(f"/proc/{server.process.pid}/root{folder}/ballast")
    with suppress(OSError):
        ballast.write_bytes(bytes(2**24))
    assert any(not register().is_success for _ in range(200))
    eventually(lambda: NO_ROOM in register().text, 60)
    eventually(nothing_is_lost, 60)

    ballast.unlink()
    eventually(lambda: register().is_success, 60)
    assert server.admin.post("/api/v1/projections/fleet_journal/rebuild?wait=true").is_success
    assert nothing_is_lost()
    eventually(lambda: server.ingest.put("/api/v1/jobs/afterwards", json=JOB).status_code == 202)
