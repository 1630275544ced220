"""One SSH connection. It reads nothing of this machine's: no config, keys, known hosts or agent."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

import asyncssh

from ...core.errors import Failed, printable
from ...events.ssh import Target
from .keys import fingerprint

CONNECT_SECONDS = 10

_HOST_KEY_ALGORITHMS = (
    "ssh-ed25519",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
    "rsa-sha2-512",
    "rsa-sha2-256",
)
_MAX_OUTPUT = 300


class Connection(asyncssh.SSHClient):
    """`host_key` is the one that the host showed, also if opening then failed."""

    def __init__(self, target: Target, pinned: str | None, lost: Callable[[], None]) -> None:
        self.target = target
        self.host_key: str | None = None
        self._pinned = pinned
        self._lost = lost
        self._ssh: asyncssh.SSHClientConnection | None = None

    def validate_host_public_key(
        self, host: str, addr: str, port: int, key: asyncssh.SSHKey
    ) -> bool:
        self.host_key = " ".join(key.export_public_key().decode().split()[:2])
        return self._pinned in (None, self.host_key)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._ssh:
            self._ssh = None
            self._lost()

    @property
    def is_open(self) -> bool:
        return self._ssh is not None

    async def open(self, private_keys: Sequence[str]) -> None:
        # The pinned kind first, or a host that gains a key of another kind would seem changed.
        kind = (self._pinned or "").partition(" ")[0].replace("ssh-rsa", "rsa")
        algorithms = sorted(_HOST_KEY_ALGORITHMS, key=lambda name: not name.startswith(kind))
        try:
            async with _explained(CONNECT_SECONDS):
                self._ssh = await asyncssh.connect(
                    self.target.host,
                    self.target.port,
                    username=self.target.username,
                    client_factory=lambda: self,
                    client_keys=[asyncssh.import_private_key(key) for key in private_keys],
                    known_hosts=([], [], []),  # trusts none, so that every key comes to our check
                    server_host_key_algs=algorithms,
                    preferred_auth="publickey",
                    config=None,
                    agent_path=None,
                    gss_host=None,
                    x509_trusted_certs=None,
                    x509_trusted_cert_paths=[],
                )
        except Failed:
            if self._pinned and self.host_key and self.host_key != self._pinned:
                seen, pinned = fingerprint(self.host_key), fingerprint(self._pinned)
                message = f"host key fingerprint mismatch: expected {pinned}, got {seen}"
                raise Failed("HOST_KEY_CHANGED", message) from None
            raise

    def close(self) -> None:
        ssh, self._ssh = self._ssh, None
        if ssh:
            ssh.abort()

    async def run(self, script: str, seconds: float) -> None:
        """Whatever the login shell is, `sh` runs the script. Fails unless it succeeds."""
        async with _explained(seconds):
            process = await self._connected().create_process(
                "sh -s", stderr=asyncssh.STDOUT, encoding=None
            )
            try:
                with suppress(BrokenPipeError):  # it has ended already, and its status says why
                    process.stdin.write(script.encode())
                    process.stdin.write_eof()
                output = b""
                while chunk := await process.stdout.read(4096):
                    output = (output + chunk)[-_MAX_OUTPUT:]
                await process.wait_closed()
            finally:
                process.close()
        if process.returncode != 0:
            said = printable(output.decode(errors="replace").strip())
            raise Failed(
                "COMMAND_FAILED", said or f"the command ended with status {process.returncode}"
            )

    async def forward(
        self, port: int, seconds: float
    ) -> tuple[asyncssh.SSHReader[bytes], asyncssh.SSHWriter[bytes]]:
        """A stream to a port on the far end's loopback."""
        async with _explained(seconds):
            return await self._connected().open_connection("127.0.0.1", port)

    def _connected(self) -> asyncssh.SSHClientConnection:
        if self._ssh is None:
            raise Failed("NOT_CONNECTED", "the connection is closed")
        return self._ssh


@asynccontextmanager
async def _explained(seconds: float) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds):
            yield
    except TimeoutError:
        raise Failed("TIMEOUT", "connection timeout") from None
    except ConnectionRefusedError:
        raise Failed("REFUSED", "connection refused") from None
    except asyncssh.PermissionDenied:
        raise Failed("DENIED", "permission denied: the host does not accept the key") from None
    except (asyncssh.Error, OSError, ValueError) as error:
        reason = printable(str(error) or type(error).__name__)[:_MAX_OUTPUT]
        raise Failed("SSH_ERROR", reason[:1].lower() + reason[1:]) from None
