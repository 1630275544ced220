"""Run as a script: runs an instance's program, and lets nothing of it outlive it or botplane.

Standard input is a socket to botplane, which sends a JSON line with the command line and its
environment, and later single bytes: T to terminate and K to kill. End of file means that botplane
is gone. We answer in JSON lines: `started` with a pid and then `exited` with a status, or `failed`
with a reason.
"""

import ctypes
import json
import os
import select
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_LINE = 0


class ProcessTree:
    """The program's process, which leads a process group, and all that descends from it."""

    def __init__(self, command: list[str], environment: dict[str, str]) -> None:
        self.leader = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
        )
        self._group_is_gone = False

    def send(self, number: int) -> bool:
        """Whether anyone is left in the group. Once nobody is, its id may be given to another."""
        if not self._group_is_gone:
            try:
                os.killpg(self.leader.pid, number)
            except (ProcessLookupError, PermissionError):
                self._group_is_gone = True
        return not self._group_is_gone

    def reap(self, flags: int) -> bool:
        """Whether a child had ended."""
        try:
            pid, status = os.waitpid(-1, flags)
        except ChildProcessError:
            return False
        self._note(pid, status)
        return pid != 0

    def kill(self) -> None:
        """Those that left the group become our children as their parents die."""
        self.send(signal.SIGKILL)
        with suppress(ChildProcessError):
            while True:
                self._note(*os.waitpid(-self.leader.pid, 0))
        while True:
            for pid in _children():
                with suppress(OSError):
                    os.kill(pid, signal.SIGKILL)
            if not self.reap(0):
                return
            while self.reap(os.WNOHANG):
                pass

    def _note(self, pid: int, status: int) -> None:
        if pid == self.leader.pid:
            self.leader.returncode = os.waitstatus_to_exitcode(status)


def _children() -> list[int]:
    with suppress(OSError):  # not every kernel has this list, but it saves reading all of /proc
        listed = Path(f"/proc/self/task/{os.getpid()}/children").read_bytes()
        return [int(pid) for pid in listed.split()]
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return []
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((process / "stat").read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(process.name))
    return found


def _receive(size: int) -> bytes:
    try:
        return os.read(_LINE, size)
    except OSError:
        return b""


def _report(*report: object) -> None:
    with suppress(OSError):
        os.write(_LINE, json.dumps(report).encode() + b"\n")


def _attend(tree: ProcessTree, orders: bytes, signals: int) -> bool:
    """Until it is time to kill what is left. Whether botplane is still there."""
    stopping = False
    while b"K" not in orders:
        if b"T" in orders and not stopping:
            tree.send(signal.SIGTERM)
            tree.send(signal.SIGCONT)
            stopping = True
        while tree.reap(os.WNOHANG):
            pass
        if tree.leader.returncode is not None and not (stopping and tree.send(0)):
            break
        ready, _, _ = select.select([_LINE, signals], [], [], 0.05 if stopping else None)
        if signals in ready:
            os.read(signals, 4096)
        if _LINE in ready and not (orders := _receive(16)):
            return False
    return True


def main() -> bool:
    """Whether botplane is still there."""
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)  # unlike SIG_IGN, not passed on to the program
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(*map(ctypes.c_ulong, (_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)))

    received = b""
    while b"\n" not in received:
        if not (more := _receive(65536)):
            return False
        received += more
    request, _, orders = received.partition(b"\n")
    try:
        tree = ProcessTree(*json.loads(request))
    except OSError as error:
        _report("failed", error.strerror)
        return True
    except ValueError:
        _report("failed", "an argument or a variable holds a character that cannot be passed on")
        return True
    _report("started", tree.leader.pid)
    try:
        attended = _attend(tree, orders, signals)
    finally:
        tree.kill()
    _report("exited", tree.leader.returncode)
    return attended


if __name__ == "__main__":
    if not main():
        Path(os.environ["BOTPLANE_CONFIG"]).unlink(missing_ok=True)
    os._exit(0)  # tearing down the interpreter adds up when fifty stop at once
