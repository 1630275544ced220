"""A stand-in for a Kubernetes cluster, on loopback, in a thread: its state and its controllers.

`cluster_api` speaks the wire format, and `cluster_objects` knows what the objects look like.
"""

import json
import threading
import uuid
from collections import defaultdict
from copy import deepcopy

from .cluster_api import Refusal, Server
from .cluster_objects import CLAIM, CRASHES, defaulted, now, pod_status, rollout_status


class Cluster:
    """`name` is an instance's name wherever no kind goes with it."""

    namespace = "bots"

    def __init__(self, folder, tls=None):
        self.kubeconfig = folder / "kubeconfig"
        self.token = "first-token"
        self.calls = []  # (GET, LIST, WATCH, POST, PUT or DELETE, kind, name or None)
        self.writes = []  # those of the calls that tried to change something
        self.received = []
        self.before_write = self.after_write = None  # (method, kind, name) -> a status, or None
        self.fail_with = None  # a status for every call
        self.failure_message = "the stand-in was told to fail"
        self.pod_ip = None  # without one, nothing tries to reach a pod
        self.silent = False  # connections stay open, and nothing is sent
        self.streams = 0  # watches and logs that are open
        self.changed = threading.Condition()  # guards all that follows
        self.stored, self.events, self.logs = {}, [], {}
        self.version = self.oldest = 1
        self.cuts = 0
        self.gone_as_status = self.closed = self._lingering = False
        self._broken, self._templates, self._tls = {}, {}, tls
        self._started = {}  # by pod and count of restarts

    def __enter__(self):
        self._server = Server(self, self._tls)
        self.port = self._server.server_port
        self.write_kubeconfig({"token": self.token})
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        with self.changed:
            self.closed = True
            self.changed.notify_all()
        self._server.stop()

    def write_kubeconfig(self, user):
        config = {
            "current-context": "here",
            "contexts": [{"name": "here", "context": {"cluster": "here", "user": "me"}}],
            "clusters": [{"name": "here", "cluster": {"server": f"http://127.0.0.1:{self.port}"}}],
            "users": [{"name": "me", "user": user}],
        }
        self.kubeconfig.parent.mkdir(parents=True, exist_ok=True)
        self.kubeconfig.write_text(json.dumps(config))

    @property
    def objects(self):
        """A copy of everything but the pods."""
        with self.changed:
            return deepcopy({key: live for key, live in self.stored.items() if key[0] != "Pod"})

    def pods(self, name):
        with self.changed:
            pods = self._all("Pod")
            return deepcopy([p for p in pods if p["metadata"]["generateName"] == f"{name}-"])

    def put(self, manifest):
        """Create or replace an object, as someone else with access to the cluster would."""
        with self.changed:
            live = defaulted(manifest, self.namespace)
            old = self.stored.get(_key(live))
            if live["kind"] == "Service":
                self._check_ports(live)
            if old and live["kind"] == "Deployment":
                live["status"] = old["status"]
                moved = live["spec"] != old["spec"]
                live["metadata"]["generation"] = old["metadata"]["generation"] + moved
            self._store(live)
            self._settle()
            return live

    def delete(self, kind, name):
        with self.changed:
            live = self.stored[kind, name]
            if kind in (CLAIM, "Pod") or live["metadata"].get("finalizers"):
                self._terminate(live)
            else:
                self._drop(live)
            self._settle()

    def log(self, name, line):
        """Have the instance's container print a line, which may be bytes."""
        with self.changed:
            (pod,) = self.pods(name)
            line = line if isinstance(line, bytes) else line.encode()
            self.logs[pod["metadata"]["name"]][-1].append((now("%f000"), line))
            self.changed.notify_all()

    def break_pods(self, name, reason):
        """Now and later, until mended. The reasons are in `cluster_objects`."""
        with self.changed:
            self._broken[name] = reason
            self._settle()

    def mend_pods(self, name):
        with self.changed:
            if self._broken.pop(name, None) in CRASHES:
                for pod in self.pods(name):
                    self.logs[pod["metadata"]["name"]].append([])
            self._settle()

    def restart_container(self, name):
        """Its process exits, and the kubelet starts another at once."""
        with self.changed:
            (pod,) = self.pods(name)
            self.logs[pod["metadata"]["name"]].append([])
            self._settle()

    def linger(self, lingering=True):
        """Keep deleted pods terminating, until called with False."""
        with self.changed:
            self._lingering = lingering
            self._settle()

    def expire_watches(self, as_status=False):
        """Forget all history. A watch is told by an ERROR event, or by the status of its next."""
        with self.changed:
            self.oldest = self.version = self.version + 1
            self.events, self.gone_as_status = [], as_status
            self.changed.notify_all()

    def cut_streams(self):
        with self.changed:
            self.cuts += 1
            self.changed.notify_all()

    def _all(self, kind):
        return [live for key, live in self.stored.items() if key[0] == kind]

    def _check_ports(self, service):
        others = [other for other in self._all("Service") if _key(other) != _key(service)]
        taken = {port.get("nodePort") for other in others for port in other["spec"]["ports"]}
        for index, port in enumerate(service["spec"]["ports"]):
            if port.get("nodePort", 0) in taken:
                raise Refusal(
                    422,
                    f'Service "{_key(service)[1]}" is invalid: spec.ports[{index}].nodePort: '
                    f"Invalid value: {port['nodePort']}: provided port is already allocated",
                )

    def _store(self, live):
        old = self.stored.get(_key(live))
        born = {"uid": str(uuid.uuid4()), "creationTimestamp": now(), "resourceVersion": ""}
        kept = (*born, "deletionTimestamp")
        before = old["metadata"] if old else born
        live["metadata"] = live["metadata"] | {key: before[key] for key in kept if key in before}
        if live != old:
            self.stored[_key(live)] = live
            self._announce(old, live)

    def _terminate(self, live):
        self._store(live | {"metadata": live["metadata"] | {"deletionTimestamp": now()}})

    def _drop(self, live):
        self._announce(self.stored.pop(_key(live)), None)

    def _announce(self, old, new):
        self.version += 1
        if new:
            new["metadata"]["resourceVersion"] = str(self.version)
        self.events.append((self.version, old, new))
        self.changed.notify_all()

    def _settle(self):
        """Do at once all that the controllers and the kubelet would get round to."""
        for pod in self._all("Pod"):
            owner = self.stored.get(("Deployment", pod["metadata"]["generateName"][:-1]))
            wanted = owner and owner["spec"]["replicas"] and owner["spec"]["template"]
            if wanted != self._templates[pod["metadata"]["name"]] or _terminating(pod):
                self._terminate(pod)
                if not self._lingering:
                    self._drop(pod)
        pods = defaultdict(list)
        for pod in self._all("Pod"):
            pods[pod["metadata"]["generateName"][:-1]].append(pod)
        for deployment in self._all("Deployment"):
            self._run(deployment, pods[deployment["metadata"]["name"]])
        volumes = [volume for pod in self._all("Pod") for volume in pod["spec"]["volumes"]]
        used = {volume.get("persistentVolumeClaim", {}).get("claimName") for volume in volumes}
        for claim in self._all(CLAIM):
            if _terminating(claim) and claim["metadata"]["name"] not in used:
                self._drop(claim)

    def _run(self, deployment, pods):
        name, template = deployment["metadata"]["name"], deployment["spec"]["template"]
        reason = self._broken.get(name)
        if reason == "ReplicaFailure":
            while pods:
                self._drop(pods.pop())
        elif deployment["spec"]["replicas"] and not pods:
            pod_name = f"{name}-{uuid.uuid4().hex[:10]}"
            names = {"name": pod_name, "generateName": f"{name}-", "namespace": self.namespace}
            metadata = template["metadata"] | names
            pods = [{"apiVersion": "v1", "kind": "Pod", **template, "metadata": metadata}]
            self._templates[pod_name], self.logs[pod_name] = template, [[]]
        for pod in pods:
            restarts = len(self.logs[pod["metadata"]["name"]]) - 1
            address = {"podIP": self.pod_ip} if self.pod_ip else {}
            started = self._started.setdefault((pod["metadata"]["name"], restarts), now())
            self._store(pod | {"status": pod_status(pod, reason, restarts, started) | address})
        self._store(deployment | {"status": rollout_status(deployment, len(pods), reason)})


def _key(live):
    return live["kind"], live["metadata"]["name"]


def _terminating(live):
    return "deletionTimestamp" in live["metadata"]
