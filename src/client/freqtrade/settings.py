"""Where freqtrade's API is and how to log in, found the way freqtrade itself finds them."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from yarl import URL

_PREFIX = "FREQTRADE__API_SERVER__"
_USUAL_FILES = (Path("user_data/config.json"), Path("config.json"))
_DEEPEST = 5
_LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}

_STRING = r'("(?:[^"\\]|\\.)*")'
_COMMENT = re.compile(rf"{_STRING}|//[^\n]*|/\*.*?\*/", re.DOTALL)
_TRAILING_COMMA = re.compile(rf"{_STRING}|,(?=\s*[}}\]])")


@dataclass(frozen=True)
class Access:
    url: URL
    username: str = field(repr=False)
    password: str = field(repr=False)


def find_access(url: str | None, files: Sequence[Path], environment: Mapping[str, str]) -> Access:
    """Raises ValueError, whose text never quotes a file or a URL: either may hold a password."""
    given = {
        name.removeprefix(_PREFIX).lower(): value
        for name, value in environment.items()
        if name.startswith(_PREFIX) and value
    }
    for name in ("username", "password"):
        if value := environment.get(f"FREQTRADE_{name.upper()}"):
            given[name] = value
    if not (files or (url and "username" in given and "password" in given)):
        files = [file for file in _USUAL_FILES if file.exists()][:1]
    section = _api_server(files) | given
    for name in ("username", "password"):
        if not isinstance(section.get(name), str):
            raise ValueError(
                f"The {name} of freqtrade's API is missing: set {_PREFIX}{name.upper()}, or give "
                f"--config a file that has api_server.{name} as text"
            )
    return Access(_root(url or _listening_at(section)), section["username"], section["password"])


def _api_server(files: Sequence[Path], depth: int = 0) -> dict[str, Any]:
    """A later file wins over an earlier one, and each over those that it adds."""
    section: dict[str, Any] = {}
    for file in files:
        if depth > _DEEPEST:
            raise ValueError(f"{file}: add_config_files goes round in a circle")
        config = _read(file)
        added, own = config.get("add_config_files", []), config.get("api_server", {})
        if not (isinstance(added, list) and all(isinstance(name, str) for name in added)):
            raise ValueError(f"{file}: add_config_files must be a list of file names")
        if not isinstance(own, dict):
            raise ValueError(f"{file}: api_server must be an object")
        section |= _api_server([file.resolve().parent / name for name in added], depth + 1) | own
    return section


def _read(file: Path) -> dict[str, Any]:
    try:
        text = file.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise ValueError(f"{file} cannot be read: {error.strerror}") from None
    text = _COMMENT.sub(lambda found: found[1] or " " + "\n" * found[0].count("\n"), text)
    try:
        config = json.loads(_TRAILING_COMMA.sub(lambda found: found[1] or "", text))
    except json.JSONDecodeError as error:
        raise ValueError(f"{file}, line {error.lineno}: {error.msg}") from None
    if not isinstance(config, dict):
        raise ValueError(f"{file} must hold a JSON object")
    return config


def _listening_at(section: Mapping[str, Any]) -> str:
    if "listen_port" not in section:
        raise ValueError("Give --url, or --config a file that has api_server.listen_port")
    host = str(section.get("listen_ip_address", "127.0.0.1"))
    host = _LOOPBACK.get(host, host)
    return f"http://{f'[{host}]' if ':' in host else host}:{section['listen_port']}"


def _root(given: str) -> URL:
    if "@" in given:
        raise ValueError(f"--url must hold no password: set {_PREFIX}PASSWORD instead")
    try:
        url = URL(given.rstrip("/").removesuffix("/api/v1"))
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host or url.query or url.fragment:
        raise ValueError("--url must look like http://127.0.0.1:8080")
    return url
