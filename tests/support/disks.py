"""A small real filesystem, for a server's whole data folder or a part of it."""

import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from .waiting import eventually

MIB = 2**20


class SmallDisk:
    def __init__(self, path):
        self.path = Path(path)
        self._ballast = self.path / "ballast"

    @property
    def free(self):
        return shutil.disk_usage(self.path).free

    @property
    def reserve(self):
        return shutil.disk_usage(self.path).total // 10

    def fill(self, leaving=0):
        """As another program would."""
        with suppress(OSError), self._ballast.open("ab") as ballast:
            ballast.write(bytes(max(0, self.free - leaving)))

    def clear(self):
        """Takes away what `fill` wrote."""
        self._ballast.unlink()


@contextmanager
def small_disk(path, megabytes):
    """Mounts a tmpfs at `path`, or skips the test.

    On `server.data`, 128 MB leave room for about 35 MB of states. Start that server with
    `start(cold=True, forked=True)`, so that its Postgres is made for the disk.
    """
    Path(path).mkdir(parents=True, exist_ok=True, mode=0o700)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m,mode=700", "tmpfs", path]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount")
    try:
        yield SmallDisk(path)
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)


def disk_incidents(server, status):
    found = server.get("/api/v1/incidents", kind="platform", status=status)["items"]
    return [each for each in found if "botplane prune" in each["summary"]]


def save_until_refused(bot, size=500_000):
    """Saves states that do not compress. Returns the refusal, and the last state that was taken."""
    taken = None

    def save():
        nonlocal taken
        while True:
            state = {"noise": os.urandom(size // 2).hex()}
            if not (answer := bot.post(bot.item(state))).is_success:
                assert answer.status_code != 503, answer.text
                return answer
            taken = state

    return eventually(save, 60), taken
