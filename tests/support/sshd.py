"""A real OpenSSH server on loopback, with a home and keys of its own."""

import getpass
import os
import shutil
import signal
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from .backends import accepts, free_port
from .programs import needs
from .waiting import eventually

PROGRAM = shutil.which("sshd", path=f"{os.defpath}:/usr/sbin")
needs_sshd = needs(PROGRAM or "sshd", "ssh", "ssh-keygen")

OTHER_LINES = "# the owner's own\n\nssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOtherKey é@laptop\n"


class Sshd:
    def __init__(self, home):
        self.home, self.port, self.process = home, free_port(), None
        self.keys_file = home / ".ssh" / "authorized_keys"
        self.keys_file.parent.mkdir(parents=True)
        self.keys_file.write_text(OTHER_LINES)
        self.new_host_key()
        if os.geteuid() == 0:
            Path("/run/sshd").mkdir(exist_ok=True)
        settings = {
            "ListenAddress": f"127.0.0.1:{self.port}",
            "HostKey": home / "host_key",
            "AuthorizedKeysFile": f"{self.keys_file} {self.keys_file}2",
            "SetEnv": f"HOME={home}",
            "KexAlgorithms": "curve25519-sha256",  # the default takes each login far longer
            "PidFile": "none",
            "StrictModes": "no",
            "PermitUserRC": "no",
            "PasswordAuthentication": "no",
        }
        (home / "config").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))

    @property
    def target(self):
        return {"host": "127.0.0.1", "port": self.port, "username": getpass.getuser()}

    def new_host_key(self):
        (self.home / "host_key").unlink(missing_ok=True)
        command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.home / "host_key"]
        subprocess.run(command, check=True)

    def install(self, line):
        with self.keys_file.open("a") as file:
            file.write(line)

    def our_lines(self):
        text = self.keys_file.read_text()
        assert text.startswith(OTHER_LINES)
        return text.removeprefix(OTHER_LINES).split("\n")

    def lets_in(self, private_key):
        """Asks OpenSSH's own client."""
        (file := self.home / "client_key").touch(0o600)
        file.write_text(private_key)
        options = (
            "StrictHostKeyChecking=no",
            "UserKnownHostsFile=/dev/null",
            "IdentitiesOnly=yes",
            "BatchMode=yes",
        )
        command = [
            "ssh",
            "-F",
            "none",
            "-i",
            file,
            "-p",
            str(self.port),
            *(f"-o{o}" for o in options),
        ]
        return subprocess.run([*command, "127.0.0.1", "true"], capture_output=True).returncode == 0

    def start(self):
        self.process = subprocess.Popen(
            [PROGRAM, "-D", "-E", self.home / "log", "-f", self.home / "config"]
        )
        eventually(lambda: accepts(self.port))

    def signal(self, signum):
        """To the server and all its sessions."""
        listener = psutil.Process(self.process.pid)
        listener.send_signal(signal.SIGSTOP)
        for process in (*listener.children(recursive=True), listener):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signum)

    def kill(self):
        if self.process.poll() is None:
            self.signal(signal.SIGKILL)
            self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


@contextmanager
def echoing():
    """Yields the port of a server that sends back what it gets."""

    class Echo(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                while data := self.request.recv(65536):
                    self.request.sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server.server_address[1]
        server.shutdown()


def through(port, data):
    with socket.create_connection(("127.0.0.1", port), 10) as client, client.makefile("rb") as back:
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        return back.read()
