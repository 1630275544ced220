from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.cluster import Cluster
from tests.support.exchange import Exchange
from tests.support.nats_cluster import NatsCluster
from tests.support.replicas import Replica, shared_secrets
from tests.support.webhook import Webhook


@pytest.fixture(scope="module")
def team(tmp_path_factory, new_database):
    """Two API processes and two workers, on three NATS nodes that need TLS and a password."""
    home = tmp_path_factory.mktemp("team")
    with ExitStack() as stack:
        nats = stack.enter_context(NatsCluster(home / "nats", secure=True))
        exchange, webhook = stack.enter_context(Exchange()), stack.enter_context(Webhook())
        kubernetes = stack.enter_context(Cluster(home))
        settings = {
            **shared_secrets(),
            **nats.settings,
            "BOTPLANE_DATABASE_URL": new_database(),
            "HYPERLIQUID_BASE_URL": exchange.url,
            "BOTPLANE_BASELINE_MODEL": "true",
            "BOTPLANE_ALERT_URLS": webhook.url,
            "BOTPLANE_ALERT_GROUP_SECONDS": 0.2,
            "BOTPLANE_STALE_AFTER_SECONDS": 3,
            "BOTPLANE_TRUSTED_PROXIES": "127.0.0.1",
            "RATE_LIMIT_PER_MIN": 0.01,
            "RATE_LIMIT_BURST": 10,
            "BOTPLANE_ORCHESTRATOR": "kubernetes",
            "BOTPLANE_PUBLIC_URL": "http://127.0.0.1:9",
            "BOTPLANE_K8S_NAMESPACE": kubernetes.namespace,
            "BOTPLANE_K8S_IMAGE": "example/bot:1",
            "KUBECONFIG": kubernetes.kubeconfig,
        }
        replicas = [
            stack.enter_context(Replica(home / f"{role}-{number}", role, **settings))
            for role in ("api", "worker")
            for number in range(2)
        ]
        for replica in replicas:
            replica.launch()
        for replica in replicas:
            replica.attach()
        apis, workers = replicas[:2], replicas[2:]
        yield SimpleNamespace(
            nats=nats, kubernetes=kubernetes, webhook=webhook, apis=apis, workers=workers
        )
        for replica in replicas:
            assert "Traceback" not in replica.output
