"""The data folder: its lock, its generated secrets, and the note of where the server listens."""

import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from ..core.log.sealing import new_key
from .errors import CannotRun
from .settings import Settings

TOKENS = (
    "admin_token",
    "admin_password",
    "ingest_token",
    "auth_token_submit",
    "auth_token_read",
    "auth_token_admin",
    "status_token",
)

# Secrets that are no setting. The last is made anew at each start, for the command line.
NATS_PASSWORD = "nats_password"
POSTGRES_PASSWORD = "postgres_password"
CLI_TOKEN = "cli_token"


@dataclass(frozen=True)
class Listening:
    pid: int
    url: str
    nats_address: str | None
    postgres_address: str | None
    """The addresses are those of embedded servers."""
    set_by_operator: list[str]
    """The tokens that came from the server's environment, and so are not in the folder."""


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().resolve()
        self.log = self.path / "log"
        self.postgres = self.path / "postgres"
        self.instances = self.path / "instances"
        self.secrets_file = self.path / "secrets.json"
        self.marks_file = self.path / "marks.json"
        self._lock_file = self.path / "botplane.lock"
        self._listening_file = self.path / "botplane.json"
        self._demo_file = self.path / "demo.json"

    @classmethod
    def usual(cls, *, demo: bool = False) -> "DataFolder":
        real = Settings.model_construct().data_dir
        return cls(real.with_name(f"{real.name}-demo") if demo else real)

    @classmethod
    def of(cls, settings: Settings) -> "DataFolder":
        named = "data_dir" in settings.model_fields_set
        return cls(settings.data_dir) if named else cls.usual(demo=settings.demo)

    @property
    def is_used(self) -> bool:
        return any(map(os.path.exists, (self.log, self.postgres, self.secrets_file)))

    @property
    def is_demo(self) -> bool:
        return self._read(self._demo_file) is not None

    def mark_as_demo(self) -> None:
        self._write(self._demo_file, {"simulated": True})

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the folder for this process. The lock ends with the process, however it ends."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if self.path.stat().st_uid == os.geteuid() and not any(self.path.iterdir()):
                self.path.chmod(self.path.stat().st_mode & 0o700)
            lock = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise CannotRun(f"Cannot use {self.path} for data: {error.strerror}") from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise CannotRun(
                    f"The data folder {self.path} is in use by another botplane"
                ) from None
            self._listening_file.unlink(missing_ok=True)
            try:
                yield
            finally:
                self._listening_file.unlink(missing_ok=True)
        finally:
            os.close(lock)

    def secrets(self) -> dict[str, str]:
        found: dict[str, str] = self._read(self.secrets_file) or {}
        return found

    def complete(self, settings: Settings) -> tuple[Settings, dict[str, str]]:
        """`settings` with each unset secret filled in, from the folder or newly generated.

        Nothing is written until the secrets, which come second, are given to `keep`.
        """
        kept = self.secrets()
        unset = [name for name in ("secret_key", *TOKENS) if getattr(settings, name) is None]
        for name in unset:
            kept.setdefault(
                Settings.variable(name), new_key() if name == "secret_key" else _token()
            )
        kept.setdefault(NATS_PASSWORD, _token())
        kept.setdefault(POSTGRES_PASSWORD, _token())
        kept[CLI_TOKEN] = _token()
        filled = {name: SecretStr(kept[Settings.variable(name)]) for name in unset}
        return settings.model_copy(update=filled), kept

    def keep(self, secrets: dict[str, str]) -> None:
        self._write(self.secrets_file, secrets)

    def keep_marks(self, marks: object) -> None:
        self._write(self.marks_file, marks)

    def announce(self, listening: Listening) -> None:
        self._write(self._listening_file, asdict(listening))

    def listening(self) -> Listening | None:
        """Where the running server is. A note that a killed one left behind does not count."""
        if (note := self._read(self._listening_file)) is None:
            return None
        with suppress(ProcessLookupError, PermissionError):
            os.kill(note["pid"], 0)
            return Listening(**note)
        return None

    def _read(self, path: Path) -> Any:
        try:
            return json.loads(path.read_text())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError) as error:
            raise CannotRun(f"Cannot read {path}: {error}") from None

    def _write(self, path: Path, content: object) -> None:
        """Whole or not at all, and readable by the owner alone."""
        draft = path.with_suffix(".new")
        try:
            draft.unlink(missing_ok=True)
            with open(draft, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(json.dumps(content, indent=2) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
            folder = os.open(self.path, os.O_RDONLY)
            os.fsync(folder)
            os.close(folder)
        except OSError as error:
            raise CannotRun(f"Cannot write {path}: {error.strerror}") from None


def _token() -> str:
    return secrets.token_hex(24)
