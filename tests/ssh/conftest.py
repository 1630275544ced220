import json
from base64 import b64decode

import pytest

from botplane.core.log.sealing import Sealer
from botplane.events.ssh import key_purpose
from tests.support.backends import free_port
from tests.support.hosts import LocalHost
from tests.support.sshd import Sshd, echoing
from tests.support.waiting import eventually


class Box:
    """An instance whose SSH target is an sshd of its own."""

    def __init__(self, host, sshd):
        self.host, self.sshd = host, sshd
        self.instance = host.create()
        self.id, self.name, self.path = (self.instance[key] for key in ("id", "name", "path"))

    def aim(self, **fields):
        response = self.host.admin.put(f"{self.path}/ssh-target", json=self.sshd.target | fields)
        return response.raise_for_status().json()

    def connect(self, options=""):
        self.sshd.install(options + self.aim()["public_key"])
        assert self.post("ssh-test")["success"]
        return self

    def get(self, rest, **query):
        return self.host.get(f"{self.path}/{rest}", **query)

    def post(self, rest):
        return self.host.admin.post(f"{self.path}/{rest}").raise_for_status().json()

    def reaches(self, state):
        def there():
            status = self.get("ssh-status")
            assert status["connection_state"] == state, self.audit()
            return status

        return eventually(there, 40)

    def audit(self, **query):
        return self.host.get("/api/v1/ssh-audit-logs", instance_id=self.id, **query)["entries"]

    def private_keys(self):
        """Every key that the log holds for it, oldest first."""
        wire, seq, keys = self.host.wire("botplane"), 0, []
        unseal = Sealer(self.host.secrets["BOTPLANE_SECRET_KEY"]).unseal
        while True:
            which = {"seq": seq + 1, "next_by_subj": f"botplane.ssh.setup.{self.id}"}
            if not (
                found := wire.request("$JS.API.STREAM.MSG.GET.BOTPLANE_SSH", which).get("message")
            ):
                return keys
            seq, event = found["seq"], json.loads(b64decode(found["data"]))
            if event["type"] == "ssh.key_added":
                keys.append(unseal(event["data"]["key"]["private"], key_purpose(self.id)))


@pytest.fixture(scope="session")
def ssh_settings():
    """The far end of `vnc` echoes. Nothing listens behind `gateway`."""
    with echoing() as port:
        yield {
            "BOTPLANE_SSH_CHECK_SECONDS": 0.3,
            "BOTPLANE_SSH_TUNNELS": json.dumps({"vnc": port, "gateway": free_port()}),
            "BOTPLANE_LOCAL_COMMAND": "sleep 3600",
        }


@pytest.fixture(scope="module")
def host(tmp_path_factory, ssh_settings):
    settings = ssh_settings | {"BOTPLANE_TRUSTED_PROXIES": "127.0.0.1"}
    with LocalHost(tmp_path_factory.mktemp("host"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def sshd(tmp_path):
    with Sshd(tmp_path / "sshd") as running:
        yield running


@pytest.fixture
def new_box(sshd):
    return lambda host: Box(host, sshd)


@pytest.fixture
def box(host, new_box):
    yield new_box(host)
    host.clear()
