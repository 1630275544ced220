"""The rates and the reserve with an outside NATS, and with several processes."""

import signal
from contextlib import ExitStack

import pytest

from tests.support.accounts import Bot
from tests.support.backends import plain_nats
from tests.support.commands import Bot as Commanded
from tests.support.disks import MIB, disk_incidents, save_until_refused
from tests.support.jobs import JOB, jobs_stream
from tests.support.nats_cluster import NatsCluster
from tests.support.replicas import Replica, shared_secrets
from tests.support.waiting import eventually
from tests.support.wire import Wire

LIMITS = {
    "server": "jetstream { max_file_store: 32MB }",
    "account": "no_auth_user: a\n"
    "accounts { A { jetstream: { max_file: 32MB }, users: [{ user: a, password: a }] } }",
}


@pytest.mark.parametrize("whose", LIMITS)
def test_a_tenth_of_jetstreams_limit_is_kept(new_server, database_url, tmp_path, whose):
    (config := tmp_path / "nats.conf").write_text(LIMITS[whose])
    with plain_nats(tmp_path / "nats", "--config", config) as url:
        server = new_server(BOTPLANE_NATS_URL=url, BOTPLANE_DATABASE_URL=database_url).start()
        refusal, _ = save_until_refused(bot := Bot(server))
        assert refusal.status_code == 507
        account = server.wire().request("$JS.API.INFO")
        assert 0.8 < account["storage"] / (32 * MIB) < 0.9
        assert "BOTPLANE_PROBE" not in server.wire().request("$JS.API.STREAM.NAMES")["streams"]
        eventually(lambda: disk_incidents(server, "open"))
        trader = Commanded(server)
        assert [trader.order("STOP")] == trader.pending()

        assert server.cli("prune", "--before", "0s").returncode == 0
        eventually(lambda: disk_incidents(server, "resolved"))
        assert bot.save(bot.item({"again": True}))["success"]
        server.stop()


def test_on_a_cluster_the_bounds_hold_across_processes_and_without_them(tmp_path, database_url):
    with ExitStack() as stack:
        nats = stack.enter_context(NatsCluster(tmp_path / "nats"))
        settings = shared_secrets() | nats.settings | {"BOTPLANE_DATABASE_URL": database_url}
        settings |= {
            "BOTPLANE_STORAGE_BURST_BYTES": 2 * MIB,
            "BOTPLANE_STORAGE_BYTES_PER_DAY": 1000,
        }
        roles = enumerate(("api", "api", "worker"))
        replicas = [
            stack.enter_context(Replica(tmp_path / str(n), r, **settings)) for n, r in roles
        ]
        for replica in replicas:
            replica.launch()
        one, other, worker = [replica.attach() for replica in replicas]

        bot = Bot(one)
        clients = [api.client({"x-api-key": bot.key["api_key"]}) for api in (one, other)]
        for bot.client, state in zip(clients * 2, "ABAA", strict=True):
            bot.save(bot.item({"state": state}))
        assert bot.state() == {"state": "A"}
        one.settle()
        assert one.get("/api/v1/log", type="state.saved")["total"] == 3
        large = [bot.item({"noise": letter * 500_000}) for letter in "abcdef"]
        answers = [bot.post(item) for bot.client, item in zip(clients * 3, large, strict=True)]
        assert [answer.status_code for answer in answers] == [200] * 4 + [429] * 2

        stack.callback((wire := Wire(nats.urls[0])).close)
        eventually(lambda: jobs_stream(wire)["config"]["max_bytes"] > 0)
        worker.stop(signal.SIGKILL)
        padded = JOB | {"role": "flooder", "padding": "x" * 60_000}
        taken = [wire.request("botplane.job.flood", padded).get("seq") for _ in range(50)]
        assert 30 < max(taken) < 2 * MIB / 60_000
        by_http = JOB | {"owner": "𝄞" * 256}
        for number in range(60):  # more than the flood has left
            assert one.ingest.put(f"/api/v1/jobs/{number}", json=by_http).status_code == 202

        worker.launch()
        worker.attach()
        eventually(lambda: (wire.request("botplane.job.quiet", JOB) or {}).get("seq"), 40)
        state = jobs_stream(wire)["state"]
        assert state["messages"] == state["last_seq"]
        for replica in replicas:
            assert "Traceback" not in replica.output
