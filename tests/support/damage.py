"""A data folder with events in every stream, and the ways in which its log can be damaged."""

import json
import os
import shutil
import struct
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

from botplane.runtime.domains import STREAMS
from botplane.runtime.embedded.nats import program

from . import accounts, jobs
from .backends import accepts, copy_folder, free_port
from .commands import Bot, send_many
from .hosts import Host
from .once import made_once
from .people import Person
from .server import bot_path
from .signals import SignalServer
from .waiting import eventually
from .wire import Wire

LASTING = [stream.domain for stream in STREAMS if not stream.samples_per_subject]
SETTINGS = {"BOTPLANE_LOCAL_COMMAND": "sleep 600", "BOTPLANE_ALERT_GROUP_SECONDS": 0.2}

_RECORD = struct.Struct("<IQ")  # how NATS begins each: its length, with a flag, and its sequence


class Store:
    """One stream's files."""

    def __init__(self, data, domain):
        (self.folder,) = data.glob(f"log/jetstream/*/streams/BOTPLANE_{domain.upper()}")
        self.block = min(self.folder.glob("msgs/*.blk"), key=lambda path: int(path.stem))

    def records(self):
        """The sequence, offset and bytes of each."""
        content, at, found = self.block.read_bytes(), 0, []
        while at < len(content):
            length, seq = _RECORD.unpack_from(content, at)
            if seq < 2**62:  # or else it notes a removal
                found.append((seq, at, content[at : at + length % 2**31]))
            at += length % 2**31
        return found

    def find(self, text):
        """The last record that holds `text`."""
        return next(each for each in reversed(self.records()) if text.encode() in each[2])

    def _flip(self, offset):
        content = bytearray(self.block.read_bytes())
        content[offset] ^= 1
        self.block.write_bytes(content)

    def flip(self, text=None):
        """One bit of a body: in the record that holds `text`, or else in the second."""
        seq, at, record = self.find(text) if text else self.records()[1]
        self._flip(at + len(record) - 12)
        return seq

    def flip_last(self):
        self.flip("botplane")

    def flip_sequence(self, text):
        self._flip(self.find(text)[1] + 4)

    def flip_length(self):
        self._flip(self.records()[1][1] + 1)

    def cut(self, text=None):
        seq, at, _ = self.find(text) if text else self.records()[-1]
        os.truncate(self.block, at + 20)
        return seq

    def lose_unsynced(self, text):
        """As a power cut leaves it: no trace of the messages from that one on."""
        seq, at, _ = self.find(text)
        os.truncate(self.block, at)
        self.crash()
        return seq

    def crash(self):
        """NATS rebuilds its index after one."""
        (self.folder / "msgs" / "index.db").unlink(missing_ok=True)

    def delete_block(self):
        self.block.unlink()

    def delete(self):
        shutil.rmtree(self.folder)


class Lived(SignalServer, Host):
    def __init__(self, home, **settings):
        super().__init__(home, **SETTINGS | settings)

    def copy_of_used_folder(self):
        """Gives what is known about it. `older` is its log from before anything was revoked."""
        copy_folder((used := made_once("used", _use)) / "data", self.data)
        self._furnished = self.data
        return SimpleNamespace(
            **json.loads((used / "facts.json").read_text()), older=used / "older"
        )

    def put_back(self, older):
        shutil.rmtree(self.data / "log")
        copy_folder(older, self.data / "log")

    def readiness(self):
        response = self.anyone.get("/api/v1/ready")
        return response.status_code, response.json()["dependencies"]

    def check(self, *flags):
        done = self.cli("check", "--json", *flags)
        assert done.stdout, done.stderr
        return done.returncode, json.loads(done.stdout)

    def verifies(self):
        self.wait_until_ready()
        self.settle()
        done = self.cli("replay", "--verify")
        assert done.returncode == 0, done.stdout + done.stderr
        return True


@contextmanager
def nats_alone(server):
    """A client of the stopped server's log, as when NATS is up before botplane is."""
    port = free_port()
    (config := server.home / "alone.conf").write_text(
        f'listen: 127.0.0.1:{port}\njetstream {{ store_dir: "{server.data / "log"}" }}\n'
        "accounts { BOTPLANE { jetstream: enabled, users: [{ user: u, password: p }] } }"
    )
    with subprocess.Popen([program(), "-c", config], stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: accepts(port))
            with closing(Wire(f"nats://u:p@127.0.0.1:{port}")) as wire:
                yield wire
        finally:
            process.terminate()


def _write_everywhere(server):
    Bot(server).order("SYNC_BALANCE")
    send_many(server, "SYNC_BALANCE", bot_ids=[Bot(server).id])
    Bot(server, status="FAILED")
    server.enable()
    server.enable("chatgpt")
    server.run_signal()
    for _ in range(3):
        jobs.job(server, 1)
    saver = accounts.Bot(server)
    for number in range(3):
        saver.save(saver.item({"n": number}))
    instance = server.running()
    server.admin.put(f"{instance['path']}/ssh-allowed-ips", json={"allowed_ips": "127.0.0.1"})
    return saver, instance


def _use(folder):
    with tempfile.TemporaryDirectory() as home, Lived(home) as server:
        # So that the stream of accepted losses has events too.
        _write_everywhere(server.start())
        server.settle()
        server.stop()
        Store(server.data, "jobs").flip()
        assert server.check("--accept-loss")[0] == 0
        saver, instance = _write_everywhere(server.start())
        revoked, deleted, kept = (Bot(server, keyed=True) for _ in range(3))
        gone = Person(server, "admin")
        server.settle()
        server.stop()
        copy_folder(server.data / "log", folder / "older")

        Store(server.data, "jobs").flip("botplane.job")
        assert server.check("--accept-loss")[0] == 0
        _write_everywhere(server.start())
        for path in (
            bot_path(deleted.id),
            bot_path(revoked.id, f"/keys/{revoked.key['id']}"),
            saver.subscription_path,
            gone.path,
        ):
            server.admin.delete(path).raise_for_status()
        server.admin.post(f"{instance['path']}/stop").raise_for_status()
        server.reaches(instance, "stopped")
        server.flush_watchdog()
        Person(server)
        server.settle()
        server.stop()
        copy_folder(server.data, folder / "data")
    bots = {"revoked": revoked, "deleted": deleted, "kept": kept}
    facts = {name: [bot.id, bot.key["api_key"]] for name, bot in bots.items()} | {
        "gone": [gone.name, dict(gone.client.cookies)],
        "saver": [saver.path, saver.key["api_key"]],
        "instance": instance,
    }
    Path(folder, "facts.json").write_text(json.dumps(facts))
