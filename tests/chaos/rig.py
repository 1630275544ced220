"""The processes under test, each of which can be killed or frozen, and healed."""

import signal
from contextlib import ExitStack, suppress

import psutil

from tests.support.backends import copy_folder, fresh_folder, plain_postgres
from tests.support.cluster import Cluster
from tests.support.exchange import Exchange
from tests.support.nats_cluster import NatsCluster
from tests.support.providers import Providers
from tests.support.replicas import Replica, shared_secrets
from tests.support.signals import key_of
from tests.support.waiting import eventually

MODELS = ("baseline", "chatgpt")


class Process:
    """A NATS node, an API process or a worker."""

    def __init__(self, server):
        self._server = server

    def kill(self):
        self._server.process.kill()
        self._server.process.wait()

    def revive(self):
        self._server.launch()

    def freeze(self):
        """The signal stops one thread first, and the others can answer a request meanwhile."""
        self._server.process.send_signal(signal.SIGSTOP)
        eventually(lambda: self.ended or self._is_stopped())

    def _is_stopped(self):
        with suppress(psutil.NoSuchProcess):
            threads = psutil.Process(self._server.process.pid).threads()
            return all(psutil.Process(t.id).status() == psutil.STATUS_STOPPED for t in threads)
        return False

    def thaw(self):
        self._server.process.send_signal(signal.SIGCONT)

    @property
    def ended(self):
        return self._server.process.poll() is not None


class Database:
    """Postgres with all its backends. It has a supervisor, so it never ends for good."""

    ended = False

    def __init__(self, folder):
        self._folder = folder.resolve()
        self._frozen = []

    def kill(self):
        (self._folder / "postgresql.auto.conf").write_text("broken")  # which keeps it down
        self._signal(self._family(), signal.SIGKILL)

    def revive(self):
        (self._folder / "postgresql.auto.conf").write_text("")

    def freeze(self):
        self._frozen = self._family()
        self._signal(self._frozen, signal.SIGSTOP)

    def thaw(self):
        self._signal(self._frozen, signal.SIGCONT)

    def _family(self):
        def find():
            for child in psutil.Process().children():
                with suppress(psutil.Error):
                    if child.name() == "postgres" and child.cwd() == str(self._folder):
                        return [child, *child.children()]
            return None

        return eventually(find, 60)

    def _signal(self, processes, signum):
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signum)


class Rig:
    def __init__(self, home):
        self.home = home

    def __enter__(self):
        with ExitStack() as stack:
            self._start(stack)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _start(self, stack):
        self.nats = stack.enter_context(NatsCluster(self.home / "nats"))
        self.kubernetes = stack.enter_context(Cluster(self.home))
        self.providers = stack.enter_context(Providers())
        copy_folder(fresh_folder("password"), self.home)
        settings = {
            **shared_secrets(),
            **self.nats.settings,
            "BOTPLANE_DATABASE_URL": stack.enter_context(plain_postgres(self.home))(),
            "HYPERLIQUID_BASE_URL": stack.enter_context(Exchange()).url,
            "BOTPLANE_CHATGPT_BASE_URL": self.providers.base_urls["openai"],
            "BOTPLANE_BASELINE_MODEL": "true",
            "BOTPLANE_STALE_AFTER_SECONDS": 10,
            "RATE_LIMIT_PER_MIN": 60_000,
            "BOTPLANE_ORCHESTRATOR": "kubernetes",
            "BOTPLANE_PUBLIC_URL": "http://127.0.0.1:9",
            "BOTPLANE_K8S_NAMESPACE": self.kubernetes.namespace,
            "BOTPLANE_K8S_IMAGE": "example/bot:1",
            "KUBECONFIG": self.kubernetes.kubeconfig,
        }
        self.replicas = {
            name: stack.enter_context(Replica(self.home / name, name[:-2], **settings))
            for name in ("api-0", "api-1", "worker-0", "worker-1")
        }
        self.apis = [self.replicas["api-0"], self.replicas["api-1"]]
        for replica in self.replicas.values():
            replica.launch()
        for replica in self.replicas.values():
            replica.attach()
        model = {"api_key": key_of("chatgpt")}
        self.apis[0].admin.put("/api/v1/llm-configs/chatgpt", json=model).raise_for_status()

        servers = self.replicas | {node.name: node for node in self.nats.nodes}
        self.targets = {name: Process(server) for name, server in servers.items()}
        self.targets["postgres"] = Database(self.home / "postgres")

    def wait_until_whole(self):
        self.nats.wait_until_whole(120)
        for replica in self.replicas.values():
            replica.wait_until_ready()
