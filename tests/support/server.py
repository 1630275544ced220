"""A real `botplane up`, on loopback ports of its own."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

import httpx
import psutil

from botplane.core.projecting.journal import journal_of
from botplane.events.signals.models import PROVIDERS
from botplane.runtime.domains import STREAMS

from . import forks
from .backends import copy_folder, fresh_folder, sql
from .forks import BOTPLANE
from .once import made_once
from .waiting import eventually
from .wire import Wire

# No server of a test's ever has a real outside address, whatever it is asked to do.
NOWHERE = "http://127.0.0.1:9"
OUTSIDE_URLS = ("HYPERLIQUID_BASE_URL", *(f"BOTPLANE_{m.upper()}_BASE_URL" for m in PROVIDERS))


def clean_environment():
    ours = (
        "BOTPLANE_",
        "ADMIN_TOKEN",
        "AUTH_",
        "RATE_LIMIT",
        "RETRY_",
        "BOT_",
        "MAKE",
        "KUBE",
        "ARGS",
    )
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)}


def unique(prefix="bot"):
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def bot_path(bot_id, rest=""):
    return f"/api/v1/bots/{quote(bot_id, safe='').replace('.', '%2E')}{rest}"


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Server:
    """Its commands run as forks. `forked=False`, here or in a call, gives a new interpreter."""

    preload = (
        "botplane.runtime.cli",
        "botplane.runtime.cli.server",
        "botplane.runtime.cli.replaying",
        "botplane.runtime.cli.show",
        "botplane.runtime.logs",
        "botplane.runtime.roles",
        "botplane.runtime.up",
        "botplane.adapters.ssh.connection",
        "httpcore",
        "sqlalchemy.dialects.postgresql.asyncpg",
        "uvicorn.protocols.websockets.websockets_sansio_impl",
        "uvloop",
    )

    def __init__(self, home, command=BOTPLANE, *, forked=True, **settings):
        self.home = Path(home)
        self.home.mkdir(parents=True, exist_ok=True)
        self.data = self.home / "data"
        self.command = command
        self.forked = forked
        self.settings = {
            "BOTPLANE_DATA_DIR": self.data,
            "BOTPLANE_PORT": 0,
            "BOTPLANE_NATS_PORT": 0,
            **dict.fromkeys(OUTSIDE_URLS, NOWHERE),
        } | settings
        self.process = None
        self._clients = []
        self._furnished = None

    @property
    def environment(self):
        return clean_environment() | {name: str(value) for name, value in self.settings.items()}

    @property
    def output(self):
        return (self.home / "output").read_text()

    def launch(self, *arguments, forked=True, **options):
        """Runs `up`, unless there are `arguments`. `options` for Popen rule out a fork."""
        command = [*self.command, *(arguments or ["up"])]
        with (self.home / "output").open("a") as output:
            how = {"env": self.environment, "cwd": self.home, "stdout": output, "stderr": output}
            if forked and self._forks and not options:
                self.process = forks.Fork(command, preload=self.preload, **how)
            else:
                self.process = subprocess.Popen(command, **how, **options)

    @property
    def _forks(self):
        return self.forked and forks.can_fork(self.command, self.environment)

    def start(self, ready=True, cold=False, **options):
        """Restarts keep their ports. A `cold` start gets no template, and is no fork."""
        if cold:
            options.setdefault("forked", False)
        elif "BOTPLANE_DATABASE_URL" not in self.settings:
            self._furnish()
        self.launch(**options)
        return self.attach(ready)

    def _furnish(self):
        """A first start finds its tables built. One whose database was deleted, an empty one."""
        if not self.data.exists():
            outside = "BOTPLANE_NATS_URL" in self.settings
            copy_folder(fresh_folder() if outside else built_folder(), self.data)
            self._furnished = self.data
        elif self._furnished == self.data and not (self.data / "postgres").exists():
            copy_folder(fresh_folder() / "postgres", self.data / "postgres")

    def attach(self, ready=True):
        self.listening = eventually(self._listening, 120)
        self.secrets = json.loads((self.data / "secrets.json").read_text()) | self.settings
        self.url = self.listening["url"]
        self.settings["BOTPLANE_PORT"] = self.url.rpartition(":")[2]
        if self.listening["nats_address"]:
            self.settings["BOTPLANE_NATS_PORT"] = self.listening["nats_address"].rpartition(":")[2]
        self.anyone = self.client()
        self.admin = self.client({"X-Admin-Token": self.secrets["ADMIN_TOKEN"]})
        self.ingest = self.bearer(self.secrets["BOTPLANE_INGEST_TOKEN"])
        if ready:
            self.wait_until_ready()
        return self

    def _listening(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"botplane ended:\n{self.output}")
        with suppress(FileNotFoundError):
            note = json.loads((self.data / "botplane.json").read_text())
            if note["pid"] == self.process.pid or note["pid"] in (c.pid for c in self.children()):
                return note
        return None

    def wait_until_ready(self):
        eventually(lambda: self.anyone.get("/api/v1/ready").status_code == 200, 120)

    def client(self, headers=None):
        client = httpx.Client(
            base_url=self.url, headers=headers, timeout=30, trust_env=False, verify=False
        )
        self._clients.append(client)
        return client

    def close_later(self, client):
        self._clients.append(client)

    def bearer(self, token):
        return self.client({"Authorization": f"Bearer {token}".encode()})

    def stop(self, signum=signal.SIGTERM):
        """Returns the exit status, and the children that there were."""
        children = self.children()
        self.process.send_signal(signal.SIGCONT)
        self.process.send_signal(signum)
        return self.process.wait(20), children

    def close(self):
        if self.process and self.process.poll() is None:
            try:
                self.stop()
            finally:
                self.process.kill()
                self.process.wait()
        for client in self._clients:
            client.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def children(self):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(self.process.pid).children(recursive=True)
        return []

    def child(self, name, seconds=20):
        def find():
            with suppress(psutil.NoSuchProcess):
                mine = psutil.Process(self.process.pid).children()
                return next((c for c in mine if c.name() == name and alive(c)), None)

        return eventually(find, seconds)

    def cli(self, *arguments, typed="", forked=True):
        command = [*self.command, *arguments]
        how = {"env": self.environment, "cwd": self.home, "timeout": 120, "input": typed}
        if forked and self._forks:
            return forks.run(command, preload=self.preload, **how)
        return subprocess.run(command, capture_output=True, text=True, **how)

    def nats_url(self, user="bot"):
        if outside := self.settings.get("BOTPLANE_NATS_URL"):
            return outside
        password = self.secrets["BOTPLANE_INGEST_TOKEN" if user == "bot" else "nats_password"]
        return f"nats://{user}:{quote(password, safe='')}@{self.listening['nats_address']}"

    def wire(self, user="bot"):
        wire = Wire(self.nats_url(user))
        self._clients.append(wire)
        return wire

    @property
    def database_url(self):
        password, address = self.secrets["postgres_password"], self.listening["postgres_address"]
        return f"postgresql://botplane:{password}@{address}/postgres"

    def get(self, path, **query):
        response = self.admin.get(path, params=query or None)
        assert response.status_code == 200, response.text
        return response.json()

    def metric(self, name):
        """`name` includes the labels, as they are written."""
        lines = self.admin.get("/api/v1/metrics").text.splitlines()
        return float(next(line for line in lines if line.startswith(f"{name} ")).split()[-1])

    def beat(self, bot_id, **fields):
        response = self.ingest.post("/ingest/heartbeat", json={"bot_id": bot_id, **fields})
        assert response.status_code == 202, response.text

    def settle(self):
        """Wait until every projection is level with the log."""

        def level():
            statuses = self.get("/api/v1/projections")["items"]
            assert not any(status["lag"] for status in statuses), statuses
            return True

        eventually(level, 60)

    def catch_up(self):
        """`settle` for while bots go on writing: every projection has what the log has now."""
        ends = {
            s["name"]: s["position"] + s["lag"] for s in self.get("/api/v1/projections")["items"]
        }

        def reached():
            statuses = self.get("/api/v1/projections")["items"]
            return all(status["position"] >= ends[status["name"]] for status in statuses)

        eventually(reached, 60)

    def bot(self, bot_id):
        self.settle()
        return self.get(bot_path(bot_id))

    def timeline(self, bot_id):
        """Event types, oldest first. Not the incidents, which follow in their own time."""
        entries = self.get(bot_path(bot_id, "/timeline"), limit=1000)["items"]
        return [entry["type"] for entry in reversed(entries) if entry["domain"] != "incidents"]

    def await_timeline(self, bot_id, *expected):
        def reached():
            assert self.timeline(bot_id) == list(expected)
            return True

        eventually(reached)

    def flush_watchdog(self):
        """Wait until the watchdog has dealt with every heartbeat so far."""
        for _ in range(2):  # the second is in a later batch than anything before the first
            self.beat(marker := unique("marker"))
            self.await_timeline(marker, "bot.first_seen")
            assert self.admin.delete(bot_path(marker)).status_code == 204

    def holds_in_clear(self, secret):
        """The places, other than the secrets file, in which `secret` can be found."""
        places = []
        for path in (self.home / "output", *self.data.rglob("*")):
            with suppress(FileNotFoundError, IsADirectoryError):
                if path.name != "secrets.json" and secret.encode() in path.read_bytes():
                    places.append(path)
        return places


def forget_events(database_url, domain):
    """Or the tables would show that the stream, which is then removed, is a loss."""
    journal = journal_of(next(stream for stream in STREAMS if stream.domain == domain))
    sql(database_url, f"TRUNCATE {journal.schema}.entries")


def built_folder():
    """`fresh_folder` with empty streams and their tables. It has no event, user, key or token."""

    def fill(folder):
        copy_folder(fresh_folder(), folder)
        with tempfile.TemporaryDirectory() as home, Server(home, BOTPLANE_DATA_DIR=folder) as first:
            first.data = folder
            wire = first.start().wire("botplane")
            first.settle()
            streams = wire.request("$JS.API.STREAM.LIST", {})["streams"]
            forget_events(first.database_url, "access")
            assert first.stop()[0] == 0, first.output
        for stream in streams:
            (stored,) = folder.glob(f"log/jetstream/*/streams/{stream['config']['name']}")
            if stream["state"]["last_seq"] or stored.name == "BOTPLANE_MARKS":
                shutil.rmtree(stored)
        (folder / "marks.json").unlink()
        shutil.copy(fresh_folder() / "secrets.json", folder)

    return made_once("built", fill)
