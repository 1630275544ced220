"""Three real nats-server nodes with JetStream, on loopback ports of their own."""

import datetime
import ipaddress
import json
import secrets
import signal
import subprocess
from pathlib import Path

import httpx
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from botplane.runtime.embedded import nats

from .backends import accepts, free_port
from .waiting import eventually

DEPLOYED_CONFIG = Path(__file__).parents[2] / "deploy/nats/nats.conf"

OPEN_CONFIG = """
server_name: $SERVER_NAME
max_payload: 2MB
jetstream { store_dir: "data", sync_interval: always }
cluster { name: botplane }
"""


class Node:
    def __init__(self, cluster, name, port, route_port, monitor_port):
        self.cluster = cluster
        self.name = name
        self.folder = cluster.folder / name
        self.port, self.route_port, self.monitor_port = port, route_port, monitor_port
        self.process = None
        self.frozen = False

    def url(self, user="botplane"):
        if not self.cluster.secure:
            return f"nats://127.0.0.1:{self.port}"
        return f"tls://{user}:{self.cluster.passwords[user]}@127.0.0.1:{self.port}"

    @property
    def running(self):
        return self.process is not None and self.process.poll() is None and not self.frozen

    @property
    def output(self):
        return (self.folder / "output").read_text()

    def launch(self):
        routes = ",".join(f"nats://127.0.0.1:{node.route_port}" for node in self.cluster.nodes)
        values = {
            "SERVER_NAME": self.name,
            "BOTPLANE_PASSWORD": self.cluster.passwords["botplane"],
            "BOT_PASSWORD": self.cluster.passwords["bot"],
        }
        with (self.folder / "output").open("a") as output:
            self.process = subprocess.Popen(
                [
                    *(nats.program(), "--config", self.cluster.config, "--addr", "127.0.0.1"),
                    *("--port", str(self.port), "--http_port", str(self.monitor_port)),
                    *("--cluster", f"nats://127.0.0.1:{self.route_port}", "--routes", routes),
                ],
                cwd=self.folder,
                env={name: json.dumps(value) for name, value in values.items()},
                stderr=output,
            )

    def start(self):
        """On the ports and the store that it had. It may not have caught up yet."""
        self.launch()
        self.wait_until_listening()

    def wait_until_listening(self):
        def listening():
            if self.process.poll() is not None:
                raise RuntimeError(f"{self.name} ended:\n{self.output}")
            return accepts(self.port)

        eventually(listening, 60)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
        self.frozen = False

    def restart(self):
        self.kill()
        self.start()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        self.frozen = True

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)
        self.frozen = False

    def monitor(self, path, **query):
        url = f"http://127.0.0.1:{self.monitor_port}{path}"
        return httpx.get(url, params=query, trust_env=False, verify=False).json()


class NatsCluster:
    """Open to anyone, or if `secure` as deploy/ sets it up: with TLS and accounts."""

    def __init__(self, folder, secure=False, bot_password=None, certificates=None):
        self.certificates = certificates
        self.folder = Path(folder)
        self.secure = secure
        self.config = DEPLOYED_CONFIG if secure else self.folder / "nats.conf"
        self.ca_file = self.folder / "nats-0/tls/ca.crt"
        self.passwords = {
            "botplane": secrets.token_hex(16),
            "bot": bot_password or secrets.token_hex(16),
        }
        ports = _distinct_ports(9)
        self.nodes = [Node(self, f"nats-{n}", *ports[n::3]) for n in range(3)]

    @property
    def urls(self):
        return [node.url() for node in self.nodes]

    @property
    def settings(self):
        """What a botplane needs in its environment to keep its log here."""
        trust = {"BOTPLANE_NATS_TLS_CA": str(self.ca_file)} if self.secure else {}
        return {"BOTPLANE_NATS_URL": ",".join(self.urls), "BOTPLANE_STREAM_REPLICAS": "3", **trust}

    def __enter__(self):
        if self.certificates:
            files = {path.name: path.read_bytes() for path in self.certificates.iterdir()}
        else:
            files = certificates() if self.secure else {}
        for node in self.nodes:
            (node.folder / "tls").mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                (node.folder / "tls" / name).write_bytes(content)
        if not self.secure:
            self.config.write_text(OPEN_CONFIG)
        try:
            for node in self.nodes:
                node.launch()
            for node in self.nodes:
                node.wait_until_listening()
            self.wait_until_whole()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for node in self.nodes:
            node.kill()

    def wait_for_leader(self, seconds=60):
        """The meta leader, once every running node names the same running one."""

        def agreed():
            running = {node.name: node for node in self.nodes if node.running}
            named = {_meta(node).get("leader") for node in running.values()}
            assert len(named) == 1, named
            return running.get(named.pop())

        return eventually(agreed, seconds)

    def wait_until_whole(self, seconds=60):
        """Until all three nodes are level, and streams of three replicas can be placed."""

        def whole():
            followers = _meta(self.wait_for_leader(seconds)).get("replicas", [])
            assert [peer["current"] for peer in followers] == [True, True], followers
            health = [node.monitor("/healthz") for node in self.nodes]
            assert all(answer["status"] == "ok" for answer in health), health
            return True

        eventually(whole, seconds)

    def streams(self):
        """What a running node says of each stream that it holds, by name."""
        node = next(node for node in self.nodes if node.running)
        report = node.monitor("/jsz", accounts=1, streams=1, consumers=1, config=1)
        accounts = report.get("account_details", [])
        return {s["name"]: s for account in accounts for s in account.get("stream_detail", [])}

    def leader_of(self, stream, seconds=60):
        def leader():
            name = self.streams().get(stream, {}).get("cluster", {}).get("leader")
            return next((node for node in self.nodes if node.name == name and node.running), None)

        return eventually(leader, seconds)


def _meta(node):
    return node.monitor("/jsz").get("meta_cluster", {})


def _distinct_ports(count):
    ports = set()
    while len(ports) < count:
        ports.add(free_port())
    return list(ports)


def certificates():
    """One certificate for 127.0.0.1, which is its own authority."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "nats")])
    loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
        .sign(key, hashes.SHA256())
        .public_bytes(serialization.Encoding.PEM)
    )
    private = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return {"ca.crt": certificate, "tls.crt": certificate, "tls.key": private}
