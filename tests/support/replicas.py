"""Real `botplane api` and `botplane worker` processes."""

import re
import secrets

from botplane.core.log.sealing import new_key
from botplane.runtime.folder import TOKENS
from botplane.runtime.settings import Settings

from .server import Server
from .waiting import eventually


def shared_secrets():
    tokens = {Settings.variable(name): secrets.token_hex(16) for name in TOKENS}
    return tokens | {"BOTPLANE_SECRET_KEY": new_key()}


class Replica(Server):
    """`settings` name the outside servers, and hold the `shared_secrets`."""

    preload = (*Server.preload, "botplane.adapters.instances.kubernetes.client")

    def __init__(self, home, role, **settings):
        super().__init__(home, **settings)
        self.role = role
        self.port = 0

    def launch(self, **options):
        self._starts = len(self._announced()) + 1
        super().launch(self.role, "--port", str(self.port), **options)

    def attach(self, ready=True):
        """Restarts keep their port."""

        def listening():
            if self.process.poll() is not None:
                raise RuntimeError(f"botplane {self.role} ended:\n{self.output}")
            return len(self._announced()) == self._starts

        eventually(listening, 120)
        self.url, self.secrets = self._announced()[-1], self.settings
        self.port = int(self.url.rpartition(":")[2])
        self.anyone = self.client()
        self.admin = self.client({"X-Admin-Token": self.secrets["ADMIN_TOKEN"]})
        self.ingest = self.bearer(self.secrets["BOTPLANE_INGEST_TOKEN"])
        if ready:
            self.wait_until_ready()
        return self

    def holds(self, lease):
        return f'botplane_lease_held{{lease="{lease}"}} 1' in self.admin.get("/api/v1/metrics").text

    def _announced(self):
        started = (self.home / "output").exists()
        return re.findall(r"botplane \w+ is up at (\S+)", self.output) if started else []
