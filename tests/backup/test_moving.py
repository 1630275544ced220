"""A populated `botplane up` is backed up while it serves, and carries on on a cluster."""

import json
import shutil
import stat
import uuid

from tests.support.backends import fresh_folder
from tests.support.cluster import Cluster
from tests.support.jobs import job, order
from tests.support.nats_cluster import NatsCluster
from tests.support.people import PASSWORD, Person
from tests.support.server import bot_path
from tests.support.signals import EXAMPLE, SignalServer, key_of
from tests.support.waiting import eventually
from tests.support.webhook import Webhook

BROKER_TOKEN = "broker-token-Vx9Tb4Np6Wm8"
INSTANCE_KEY = "sk-instance-Lr2Vx9Tb4Np6"
ACCOUNT = {"account_number": "1", "user_email": "a@example.com", "broker": "tradier"}
LISTS = (
    "/bots",
    "/api/v1/fleet/summary",
    "/api/v1/events",
    "/api/v1/decisions",
    "/api/v1/dlq",
    "/api/v1/incidents",
    "/api/v1/llm-configs",
    "/api/v1/broker-accounts",
    "/api/v1/users",
    "/api/v1/instances",
    "/api/v1/settings",
    "/api/v1/status/snapshot?mode=all",
    "/api/v1/log?limit=1000",
    "/api/v1/log?domain=heartbeats",
    "/api/v1/log/rejected",
    "/commands",
    bot_path("trader"),
    bot_path("trader", "/timeline"),
    bot_path("trader", "/keys"),
)
OF_THE_MOMENT = {"generated_at", "staleness_seconds", "snapshot_hash"}


def populate(signal_server):
    """Returns the requests whose answers must last, and the secrets that were handed over."""
    put, post = signal_server.admin.put, signal_server.admin.post
    for version in ("1", "2"):
        signal_server.beat("trader", version=version)
    signal_server.wire().request(
        b"botplane.heartbeat.\xff\x0c", b"not json", headers=b"NATS/1.0\r\n\r\n"
    )
    signal_server.await_timeline("trader", "bot.first_seen", "bot.version_changed")
    key = post(bot_path("trader", "/keys")).json()["api_key"]
    trader = signal_server.client({"x-api-key": key})

    account = str(uuid.uuid4())
    body = ACCOUNT | {"connected": True, "access_token": BROKER_TOKEN}
    put(f"/api/v1/broker-accounts/{account}", json=body).raise_for_status()
    body = {"active": True, "tickers": {"AAPL": {"quantity": 5}}}
    put(bot_path("trader", f"/subscriptions/{account}"), json=body).raise_for_status()
    (held,) = trader.get("/api/bots/trader").json()["userBrokerAccounts"]
    state = {"accountId": account, "tickerId": held["userBotTickers"]["AAPL"]["tickerId"]}
    body = {"states": [state | {"state": {"shares": 5}}]}
    trader.post("/api/bots/trader/state", json=body).raise_for_status()

    command = {"bot_id": "trader", "command_type": "FLATTEN", "command_id": "flatten"}
    post("/commands", json=command).raise_for_status()
    job(signal_server, 7)
    order(signal_server, 7)
    person = Person(signal_server)
    body = {"display_name": "Alpha", "api_keys": {"anthropic": INSTANCE_KEY}}
    instance = f"/api/v1/instances/{post('/api/v1/instances', json=body).json()['id']}"
    eventually(lambda: signal_server.get(instance)["status"] == "running", 60)

    signal_server.enable("chatgpt")
    decided = signal_server.finished(signal_server.submit("once"), 90)["event_id"]
    signal_server.providers.behave("openai", "unauthorized")
    failed = signal_server.run_signal()["event_id"]
    assert len(signal_server.letters(failed)) == 1
    eventually(lambda: signal_server.get("/api/v1/log", type="alert.delivered")["total"], 60)

    paths = (*LISTS, instance, f"/api/v1/events/{decided}", f"/api/v1/events/{failed}")
    requests = [(signal_server.admin, path) for path in paths]
    requests += [(trader, "/api/bots/trader"), (person.client, "/api/v1/auth/me")]
    return requests, [key, BROKER_TOKEN, INSTANCE_KEY, PASSWORD, key_of("chatgpt")]


def answers(signal_server, requests):
    signal_server.settle()
    found = {}
    for client, path in requests:
        body = client.get(path).raise_for_status().json()
        found[path] = body | dict.fromkeys(OF_THE_MOMENT) if isinstance(body, dict) else body
    return found


def test_a_log_moves_to_a_cluster_and_nothing_is_done_again(tmp_path):
    file = tmp_path / "log.backup"
    with (
        Cluster(tmp_path) as kubernetes,
        Webhook() as webhook,
        NatsCluster(tmp_path / "nats", secure=True) as nats,
        SignalServer(
            tmp_path,
            BOTPLANE_ALERT_URLS=webhook.url,
            BOTPLANE_ALERT_GROUP_SECONDS=0,
            BOTPLANE_ORCHESTRATOR="kubernetes",
            BOTPLANE_K8S_IMAGE="registry.example/bot:1",
            BOTPLANE_K8S_NAMESPACE=kubernetes.namespace,
            KUBECONFIG=kubernetes.kubeconfig,
        ) as signal_server,
    ):
        requests, secrets = populate(signal_server.start())
        before = answers(signal_server, requests)
        saved = signal_server.cli("backup", file)
        assert saved.returncode == 0, saved.stderr
        assert "signals: " in saved.stderr
        assert stat.S_IMODE(file.stat().st_mode) == 0o600

        signal_server.stop()
        calls, alerts = len(signal_server.providers.calls), len(webhook.messages)
        writes, pods = list(kubernetes.writes), kubernetes.pods("bot-alpha")
        generated = json.loads((signal_server.data / "secrets.json").read_text())
        shutil.rmtree(signal_server.data)
        shutil.copytree(fresh_folder(), signal_server.data)
        signal_server.settings |= nats.settings | {
            k: v for k, v in generated.items() if k.isupper()
        }
        restored = signal_server.cli("restore", file)
        assert restored.returncode == 0, restored.stderr
        assert {stream["config"]["num_replicas"] for stream in nats.streams().values()} == {3}

        # The file is compressed, so look at what it became, too.
        files = (file, *nats.nodes[0].folder.rglob("*.blk"))
        held = b"".join(path.read_bytes() for path in files)
        assert ACCOUNT["user_email"].encode() in held
        assert [s for s in (*secrets, *generated.values()) if s.encode() in held] == []

        kubernetes.calls.clear()
        signal_server.start()
        eventually(lambda: kubernetes.calls.count(("GET", "Deployment", "bot-alpha")) >= 2, 60)
        assert answers(signal_server, requests) == before
        once = {"X-Idempotency-Key": "once"}
        again = signal_server.admin.post("/api/v1/signals", json=EXAMPLE, headers=once).json()
        assert f"/api/v1/events/{again['event_id']}" in before

        # Whatever would be done again is ahead of this signal's call and alert in their queues.
        signal_server.finished(signal_server.submit(source="witness"), 90)
        webhook.awaits("witness")
        assert (len(signal_server.providers.calls), len(webhook.messages)) == (
            calls + 1,
            alerts + 1,
        )
        assert webhook.messages[-1]["title"] == "botplane: 1 new incident"
        assert (kubernetes.writes, kubernetes.pods("bot-alpha")) == (writes, pods)
        assert "Traceback" not in signal_server.output
