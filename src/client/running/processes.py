"""A program's process group, and on Linux also the processes that have left it."""

import ctypes
import errno
import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired

_PR_SET_CHILD_SUBREAPER = 36
_GUARD = "read group && ! read released && kill -s KILL -- -$group"
"""SIGKILL cannot be forwarded. So a shell waits for our end of a pipe to close without a word."""


class Processes:
    def __init__(self, command: Sequence[str], stdout: int | None, stderr: int | None) -> None:
        """Raises `OSError` if the program cannot be started."""
        self._guard = Popen(
            ["/bin/sh", "-c", _GUARD],
            bufsize=0,
            stdin=PIPE,
            stdout=DEVNULL,
            stderr=DEVNULL,
            start_new_session=True,
        )
        self._unrelated = set(_descendants(frozenset()))  # such as the reader in 2> >(logger)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(*map(ctypes.c_ulong, (_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)))
        self._leader = _start(command, stdout, stderr)
        self.group = self._leader.pid
        self._group_is_gone = False
        self._tell_guard(str(self.group))

    def changes(self) -> Iterator[int]:
        """The program's new wait statuses. Adopted processes are reaped on the way."""
        with suppress(ChildProcessError):
            while (waited := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
                if waited[0] == self.group:
                    yield waited[1]

    def signal_program(self, number: int) -> None:
        with suppress(OSError):
            os.kill(self.group, number)

    def signal_group(self, number: int) -> None:
        """Once a group is empty, its id may be given to another."""
        if not self._group_is_gone:
            try:
                os.killpg(self.group, number)
            except ProcessLookupError:
                self._group_is_gone = True
            except PermissionError:
                pass

    def signal_all(self, number: int) -> None:
        self.signal_group(number)
        self.signal_detached(number)

    def signal_detached(self, number: int) -> None:
        for pid in _descendants(self._unrelated):
            with suppress(OSError):
                if os.getpgid(pid) != self.group:
                    os.kill(pid, number)

    def any_left(self) -> bool:
        self.signal_group(0)
        return not self._group_is_gone or any(_descendants(self._unrelated))

    def release(self) -> None:
        self._tell_guard("released")
        with suppress(TimeoutExpired):
            self._guard.wait(1)

    def _tell_guard(self, line: str) -> None:
        assert self._guard.stdin
        with suppress(OSError):
            self._guard.stdin.write(f"{line}\n".encode())


def _start(command: Sequence[str], stdout: int | None, stderr: int | None) -> "Popen[bytes]":
    if not command[0]:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    try:
        return Popen(
            command,
            stdout=stdout,
            stderr=stderr,
            env=_environment(),
            close_fds=False,
            process_group=0,
        )
    except OSError as error:
        path = shutil.which(command[0])
        if error.errno != errno.ENOEXEC or path is None or _is_binary(path):
            raise
        return _start(["/bin/sh", path, *command[1:]], stdout, stderr)  # a script with no #! line


def _is_binary(path: str) -> bool:
    with Path(path).open("rb") as file:
        return b"\0" in file.readline(256)


def _environment() -> dict[bytes, bytes]:
    """As we were given it. Python adds LC_CTYPE where the locale is C, as it is under cron."""
    with suppress(OSError):
        given = Path("/proc/self/environ").read_bytes().split(b"\0")
        return dict(each.partition(b"=")[::2] for each in given if b"=" in each[1:])
    return dict(os.environb)


def _descendants(without: Set[int]) -> Iterator[int]:
    children = defaultdict(list)
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            children[int(parent)].append(int(process.name))
    parents = [os.getpid()]
    while parents:
        found = [pid for pid in children.pop(parents.pop(), ()) if pid not in without]
        parents += found
        yield from found
