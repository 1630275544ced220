"""Runs botplane commands as forks of a process that has done their importing already.

A fork is a real process, with its own environment, folder, output and exit status. Unlike a new
interpreter, it shares its hash seed with the other forks, and may find a library loaded that it
would have loaded later. The system also shows it under the fork server's command line.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

BOTPLANE = (str(Path(sys.executable).with_name("botplane")),)

_ADDRESS = "TESTS_FORK_SERVER"
_ROOT = Path(__file__).parents[2]


@contextmanager
def fork_server(folder):
    """One for this process and all that it starts. It imports nothing until it is asked to."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := str(folder / "forks"))
        listener.listen()
        command = [sys.executable, "-m", __name__, str(listener.fileno())]
        how = {"cwd": _ROOT, "stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL}
        with subprocess.Popen(command, pass_fds=[listener.fileno()], **how):
            listener.close()
            os.environ[_ADDRESS] = address
            try:
                yield
            finally:
                del os.environ[_ADDRESS]


def can_fork(command, env):
    """Not a script, which may need to run before the imports, nor with interpreter settings."""
    ours = tuple(command[:1]) == BOTPLANE
    early = (name for name in env if name.startswith(("PYTHON", "LD_")))
    return ours and _ADDRESS in os.environ and all(env[n] == os.environ.get(n) for n in early)


class Fork:
    """As much of `subprocess.Popen` as needs no pipes. `preload` names modules to import first."""

    def __init__(self, command, *, env, cwd, stdout, stderr, stdin=None, preload=()):
        self.args, self.returncode = [str(word) for word in command], None
        request = {"command": self.args, "env": env, "cwd": str(cwd), "preload": preload}
        self._keeper = socket.socket(socket.AF_UNIX)
        self._keeper.connect(os.environ[_ADDRESS])
        with Path(os.devnull).open() as nothing:
            streams = [file.fileno() for file in (stdin or nothing, stdout, stderr)]
            socket.send_fds(self._keeper, [b"\n"], streams)
        self._keeper.sendall(json.dumps(request).encode() + b"\n")
        self.pid = self._receive()

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._keeper], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._keeper:
                self.returncode = self._receive()
        return self.returncode

    def send_signal(self, signum):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signum)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def _receive(self):
        if not (number := self._keeper.recv(4, socket.MSG_WAITALL)):
            raise RuntimeError("The fork server has gone")
        return int.from_bytes(number, signed=True)


def run(command, *, input, timeout, **options):
    """`subprocess.run`, with the output captured as text."""
    new_file = partial(tempfile.TemporaryFile, "w+")
    with new_file() as stdin, new_file() as stdout, new_file() as stderr:
        stdin.write(input)
        stdin.seek(0)
        process = Fork(command, stdin=stdin, stdout=stdout, stderr=stderr, **options)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
            process.wait()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(command, status, stdout.read(), stderr.read())


def _serve(listener):
    """Until standard input closes, as it does however the test run ends."""
    interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    show, warnings.showwarning = warnings.showwarning, lambda *_: None  # they are no fork's
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as client, client.makefile() as lines:
            streams = socket.recv_fds(client, 1, 3)[1]
            request = json.loads(lines.readline())
            _import(request["preload"])
            if not os.fork():
                listener.close()
                if pid := os.fork():
                    _keep(pid, client)
                os.close(client.detach())
                signal.signal(signal.SIGINT, interrupt)
                warnings.showwarning = show
                _become(request, streams)
            for descriptor in streams:
                os.close(descriptor)
        _reap()
    _reap()


def _import(modules):
    for module in modules:
        # A fork that needs it will meet the same failure, and say so in its own output.
        with suppress(Exception):
            importlib.import_module(module)
    gc.freeze()


def _reap():
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _keep(pid, client):
    """Tell the client the fork's pid, and then its exit status. It ends if the client does."""

    def follow_client():
        with suppress(OSError):
            client.recv(1)
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    try:
        threading.Thread(target=follow_client).start()
        client.sendall(pid.to_bytes(4))
        client.sendall(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]).to_bytes(4, signed=True))
    finally:
        os._exit(0)


def _become(request, streams):
    """Ends as an interpreter does, short of taking its modules apart."""
    status = 1
    try:
        for number, descriptor in enumerate(streams):
            os.dup2(descriptor, number)
            os.close(descriptor)
        os.chdir(request["cwd"])
        os.environ.clear()
        os.environ.update(request["env"])
        time.tzset()
        gc.enable()
        sys.argv = request["command"]
        sys.path[0] = str(Path(sys.argv[0]).parent)
        runpy.run_path(sys.argv[0], run_name="__main__")
        status = 0
    except SystemExit as ending:
        if isinstance(ending.code, int | None):
            status = ending.code or 0
        else:
            print(ending.code, file=sys.stderr)
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        try:
            threading._shutdown()
            atexit._run_exitfuncs()
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
