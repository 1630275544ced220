"""Real programs under a real `botplane run`."""

import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil

from .server import alive, bot_path, clean_environment, unique
from .waiting import eventually

RUN = [sys.executable, "-m", "botplane", "run", "--heartbeat-seconds", "0.3"]
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)


def sh(script):
    return ["sh", "-c", script]


def python(code):
    return [sys.executable, "-c", code]


class Wrapped:
    """One bot, which can be run any number of times."""

    def __init__(self, server):
        self.server, self.id, self.launcher = server, unique(), RUN
        self.environment = clean_environment() | {
            "BOTPLANE_URL": server.url,
            "BOTPLANE_INGEST_TOKEN": server.secrets["BOTPLANE_INGEST_TOKEN"],
        }

    def line(self, command, *options):
        return [*self.launcher, "--id", self.id, *options, "--", *command]

    def run(self, command, *options, input=b"", **how):
        with self.start(command, *options, **how) as process:
            out, err = process.communicate(input, timeout=60)
        return process.returncode, out, err

    @contextmanager
    def start(self, command, *options, **how):
        how = PIPES | {"env": self.environment, "start_new_session": True} | how
        with subprocess.Popen(self.line(command, *options), **how) as process:
            try:
                yield process
            finally:
                process.kill()

    def shown(self, health):
        def reached():
            bot = self.server.get(bot_path(self.id))
            assert bot["health"] == health, bot
            return bot

        return eventually(reached, 30)

    def answer_to(self, kind):
        """The status and reason with which a command ends."""
        body = {"bot_id": self.id, "command_type": kind}
        sent = self.server.admin.post("/commands", json=body).raise_for_status().json()

        def ended():
            command = self.server.get(f"/commands/{sent['command_id']}")
            assert command["status"] not in ("PENDING", "ACCEPTED")
            return command["status"], command["acks"][-1]["reason"]

        return eventually(ended, 30)


@contextmanager
def printed_processes(process):
    """Those whose ids the program prints on its next line."""
    named = [psutil.Process(int(pid)) for pid in process.stdout.readline().split()]
    assert named
    try:
        yield named
    finally:
        for each in filter(alive, named):
            with suppress(psutil.NoSuchProcess):
                each.kill()
