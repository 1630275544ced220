"""A botplane with instances, on either orchestrator, and a way to see what they really got."""

import json
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import psutil

from .cluster import Cluster
from .server import Server, alive, bot_path, unique
from .waiting import eventually

INSTANCES = "/api/v1/instances"


class Host(Server):
    def create(self, display_name=None, **fields):
        body = {"display_name": display_name or unique("Bot"), **fields}
        response = self.admin.post(INSTANCES, json=body)
        assert response.status_code == 201, response.text
        return response.json() | {"path": f"{INSTANCES}/{response.json()['id']}"}

    def reaches(self, instance, status):
        def there():
            found = self.get(instance["path"])
            assert found["status"] == status, self.cause(instance)
            return found

        return eventually(there, 60)

    def running(self, *arguments, **fields):
        self.reaches(instance := self.create(*arguments, **fields), "running")
        return instance

    def cause(self, instance):
        entries = self.get(bot_path(instance["name"], "/timeline"))["items"]
        return next((e["data"]["cause"] for e in entries if e["type"] == "instance.observed"), None)

    def clear(self):
        paths = [f"{INSTANCES}/{instance['id']}" for instance in self.get(INSTANCES)]
        with ThreadPoolExecutor(8) as pool:
            assert all(answer.status_code == 204 for answer in pool.map(self.admin.delete, paths))


class LocalHost(Host):
    vnc_host = None

    def process_of(self, name):
        for child in self.children():
            with suppress(psutil.Error):
                has_name = child.environ().get("BOTPLANE_BOT_ID") == name
                if has_name and alive(child) and not child.children():
                    return child
        return None

    def run_of(self, name):
        """Something that is different after each restart, and None if nothing runs."""
        return (process := self.process_of(name)) and process.pid

    def runs_of(self, name):
        """How many there have been, if the program notes each in the file `runs`."""
        return len((self.data / "instances" / name / "runs").read_text().split())

    def end_process(self, name):
        self.process_of(name).kill()

    def environment_of(self, name):
        return eventually(lambda: self.process_of(name)).environ()

    def config_of(self, name):
        return (self.data / "instances" / name / "clawdbot.json").read_text()

    def traces_of(self, name):
        return list(self.data.glob(f"instances/{name}"))

    def act_as(self, name):
        """The sample bot heartbeats and logs by itself."""


class ClusterHost(Host):
    vnc_host = "192.0.2.4"
    preload = (*Host.preload, "botplane.adapters.instances.kubernetes.client")

    def __init__(self, home, **settings):
        self._stack = ExitStack()
        self.cluster = self._stack.enter_context(Cluster(home))
        usual = {
            "BOTPLANE_ORCHESTRATOR": "kubernetes",
            "KUBECONFIG": self.cluster.kubeconfig,
            "BOTPLANE_K8S_NAMESPACE": self.cluster.namespace,
            "BOTPLANE_K8S_IMAGE": "example/bot:1",
            "BOTPLANE_K8S_NODE_HOST": self.vnc_host,
        }
        super().__init__(home, **usual | settings)

    def wait_until_ready(self):
        super().wait_until_ready()
        eventually(lambda: self.get("/health")["kubernetes"] == "connected", 120)

    def close(self):
        with self._stack:
            super().close()

    def run_of(self, name):
        return next((pod["metadata"]["uid"] for pod in self.cluster.pods(name)), None)

    def runs_of(self, name):
        """How many pods there have been."""
        return sum(pod.startswith(f"{name}-") for pod in list(self.cluster.logs))

    def end_process(self, name):
        self.cluster.restart_container(name)

    def environment_of(self, name):
        data = self.cluster.objects["Secret", f"{name}-keys"]["data"]
        return {key: b64decode(value).decode() for key, value in data.items()}

    def config_of(self, name):
        return self.cluster.objects["ConfigMap", f"{name}-config"]["data"]["clawdbot.json"]

    def traces_of(self, name):
        found = self.cluster.objects.items()
        return [key for key, live in found if name in live["metadata"].get("labels", {}).values()]

    def act_as(self, name):
        """Does what a bot in the pod would, with nothing but its environment."""
        env = self.environment_of(name)
        self.cluster.log(name, f"Started {name} with {list(json.loads(self.config_of(name)))}")
        httpx.post(
            f"{env['BOTPLANE_URL']}/ingest/heartbeat",
            json={"bot_id": env["BOTPLANE_BOT_ID"]},
            headers={"x-api-key": env["BOTPLANE_API_KEY"]},
            trust_env=False,
        ).raise_for_status()
