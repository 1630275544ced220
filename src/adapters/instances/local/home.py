"""An instance's folder: whose it is, and the files that we keep in it."""

import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path

_ID = ".botplane-id"


class Home:
    """The folder appears together with its id and vanishes with it, each in one rename."""

    def __init__(self, parent: Path, id: int, name: str) -> None:
        self.id = id
        self.name = name
        self.path = parent / name
        self.config = self.path / "clawdbot.json"
        self.log = self.path / "output.log"
        self.older_log = self.path / "output.log.1"
        self.process_record = self.path / ".botplane-process"
        self._draft_config = self.path / ".clawdbot.json.new"
        self._draft = parent / f".{name}.{id}.new"
        self._doomed = parent / f".{name}.{id}.deleted"

    def is_ours(self) -> bool:
        return _owner(self.path) == self.id

    def obstacle(self) -> str | None:
        """Why the folder cannot be this instance's."""
        owner = _owner(self.path)
        if owner == self.id or not os.path.lexists(self.path):
            return None
        if owner is None and self.path.is_dir() and not any(self.path.iterdir()):
            return None
        whose = "no instance" if owner is None else f"instance {owner}"
        return f"The folder {self.path.parent.name}/{self.name} belongs to {whose}: move it away"

    def create(self) -> None:
        """Fails, rather than replace a folder that holds anything."""
        self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._draft.mkdir(mode=0o700, exist_ok=True)
        with open(self._draft / _ID, "w", opener=private) as file:
            file.write(f"{self.id}\n")
            file.flush()
            os.fsync(file.fileno())
        self._draft.rename(self.path)

    def delete(self) -> None:
        _delete_tree(self._draft)
        _delete_tree(self._doomed)
        if self.is_ours():
            self.path.rename(self._doomed)
            _delete_tree(self._doomed)

    def write_config(self, config: str) -> None:
        content = config.encode(errors="backslashreplace")
        with suppress(FileNotFoundError):
            found = self.config.lstat()
            as_we_left_it = (found.st_mode, found.st_size) == (stat.S_IFREG | 0o600, len(content))
            if as_we_left_it and self.config.read_bytes() == content:
                return
        try:
            self._draft_config.unlink(missing_ok=True)
            with open(self._draft_config, "xb", opener=private) as file:
                file.write(content)
            self._draft_config.replace(self.config)
        finally:
            self._draft_config.unlink(missing_ok=True)

    def delete_config(self) -> None:
        for path in (self.config, self._draft_config):
            with suppress(FileNotFoundError, IsADirectoryError):
                path.unlink()


def homes_in(parent: Path) -> list[Home]:
    owners = {path.name: _owner(path) for path in parent.iterdir()}
    return [Home(parent, id, name) for name, id in owners.items() if id is not None]


def private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _owner(folder: Path) -> int | None:
    try:
        return int((folder / _ID).read_bytes())
    except (FileNotFoundError, NotADirectoryError, PermissionError, ValueError):
        return None


def _delete_tree(top: Path) -> None:
    if top.is_symlink():
        top.unlink()
    elif top.exists():
        for parent, names, _ in os.walk(top):  # package caches leave read-only folders
            for folder in (Path(parent, name) for name in names):
                if not folder.is_symlink():
                    folder.chmod(0o700)
        shutil.rmtree(top)
