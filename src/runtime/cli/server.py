"""Finds the running server through its data folder or its address, and calls its API."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import httpx

from ..errors import CannotRun
from ..folder import CLI_TOKEN, DataFolder
from ..settings import Settings, reveal


class Server:
    def __init__(self, settings: Settings, *, demo_may_stand_in: bool = True) -> None:
        self._settings = settings
        self._folder = None if _by_address(settings) else locate(settings, demo_may_stand_in)
        self.http = httpx.Client(timeout=30, trust_env=False)

    def find(self) -> None:
        """Look again where the server is: its port and our token change when it restarts."""
        if self._folder is None:
            url, token = self._settings.url or "", reveal(self._settings.admin_token)
        elif listening := self._folder.listening():
            url, token = listening.url, self._folder.secrets()[CLI_TOKEN]
        else:
            raise CannotRun(
                f"No server is running on {self._folder.path}: start one with `botplane up`"
            )
        self.url = self.http.base_url = url
        self.http.headers.update({b"X-Admin-Token": token.encode()})

    def get(self, path: str, **query: Any) -> Any:
        return self.checked(self.http.get(path, params=given(query))).json()

    def post(self, path: str, **query: Any) -> Any:
        """Waits as long as it takes."""
        return self.checked(self.http.post(path, params=query, timeout=None)).json()

    def send(self, path: str, **body: Any) -> Any:
        return self.checked(self.http.post(path, json=body)).json()

    @staticmethod
    def checked(response: httpx.Response) -> httpx.Response:
        if response.is_success:
            return response
        response.read()
        try:
            detail = response.json()["detail"]
        except (ValueError, KeyError, TypeError):
            detail = f"{response.url} answered {response.status_code}"
        if isinstance(detail, list):
            detail = "; ".join(f"{problem['loc'][-1]}: {problem['msg']}" for problem in detail)
        raise CannotRun(detail)


def given(query: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in query.items() if value is not None}


def locate(settings: Settings, demo_may_stand_in: bool = True) -> DataFolder:
    """The folder that was named. Failing that the usual one, unless only the demo is running."""
    folder, demo = DataFolder.of(settings), DataFolder.usual(demo=True)
    if _names_folder(settings) or folder.listening():
        return folder
    if not demo.listening():
        return folder
    if folder.is_used and not demo_may_stand_in:
        raise CannotRun(
            f"No server is running on {folder.path}. If you mean the demo, set BOTPLANE_DEMO=true"
        )
    if folder.is_used:
        print(f"botplane: this is the demo, as no server runs on {folder.path}", file=sys.stderr)
    return demo


def is_serving(settings: Settings) -> bool:
    """Whether there is a server to ask. The demo stands in only if there is no other log."""
    folder = DataFolder.of(settings)
    own_log = folder.is_used or settings.nats_url
    return _by_address(settings) or bool((folder if own_log else locate(settings)).listening())


def _by_address(settings: Settings) -> bool:
    return bool(settings.url and settings.admin_token) and not _names_folder(settings)


def _names_folder(settings: Settings) -> bool:
    return bool({"data_dir", "demo"} & settings.model_fields_set)


@contextmanager
def connect(data_dir: Path | None, *, demo_may_stand_in: bool = True) -> Iterator[Server]:
    server = Server(Settings.load(data_dir=data_dir), demo_may_stand_in=demo_may_stand_in)
    with server.http:
        server.find()
        try:
            yield server
        except httpx.TransportError as error:
            raise CannotRun(f"The server at {server.url} does not answer: {error}") from None
