"""Where the log is: outside, under a running botplane, or at rest in a data folder."""

import asyncio
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from ...core.errors import LogUnavailable
from ...core.log.connection import Connection, Security
from .. import nats_options
from ..embedded.nats import Nats
from ..errors import CannotRun
from ..folder import NATS_PASSWORD, DataFolder
from ..settings import Settings
from .archive import sync


@dataclass(frozen=True)
class LogLocation:
    name: str
    connection: Connection
    store: Path | None = None
    """Where a NATS server of our own writes, without syncing."""

    async def sync(self) -> None:
        if self.store:
            await asyncio.to_thread(_sync, self.store)


@asynccontextmanager
async def source(settings: Settings) -> AsyncIterator[LogLocation]:
    folder = DataFolder.of(settings)
    if settings.nats_url:
        location = _outside(settings)
    elif (listening := folder.listening()) is None:
        if not folder.log.is_dir():
            raise CannotRun(
                f"There is no log in {folder.path}: set --data-dir or BOTPLANE_NATS_URL"
            )
        location = _at_rest(folder, settings)
    elif listening.nats_address:
        url = f"nats://botplane:{folder.secrets()[NATS_PASSWORD]}@{listening.nats_address}"
        location = _connected(str(folder.path), [url])
    else:
        raise CannotRun(f"The botplane on {folder.path} has its log outside: set BOTPLANE_NATS_URL")
    async with location as found:
        yield found


@asynccontextmanager
async def target(settings: Settings) -> AsyncIterator[LogLocation]:
    folder = DataFolder.of(settings)
    if folder.is_demo and not settings.nats_url:
        raise CannotRun(f"{folder.path} belongs to a demo: restore into another folder")
    if settings.nats_url and folder.listening():
        raise CannotRun(f"The data folder {folder.path} is in use by another botplane")
    async with _outside(settings) if settings.nats_url else _at_rest(folder, settings) as found:
        yield found


@asynccontextmanager
async def _outside(settings: Settings) -> AsyncIterator[LogLocation]:
    urls = nats_options.urls(settings)
    name = f"NATS at {urlsplit(urls[0]).netloc.rpartition('@')[2]}"
    async with _connected(name, urls, nats_options.security(settings)) as location:
        yield location


@asynccontextmanager
async def _at_rest(folder: DataFolder, settings: Settings) -> AsyncIterator[LogLocation]:
    """With a NATS server of our own, on a port and under passwords that no bot knows.

    Were it to sync each message, it would be so slow as to give up on its own restore.
    """
    if folder.log.exists() and folder.log.stat().st_uid != os.geteuid():
        raise CannotRun(f"{folder.log} belongs to another user: run this as that user")
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.claim())
        private = settings.model_copy(
            update={"host": "127.0.0.1", "nats_port": 0, "sync_interval": "10s"}
        )
        nats = Nats(folder.log, private, secrets.token_hex(24), secrets.token_hex(24))
        await stack.enter_async_context(nats.running())
        location = await stack.enter_async_context(_connected(str(folder.path), [nats.url]))
        yield replace(location, store=folder.log)


@asynccontextmanager
async def _connected(
    name: str, urls: list[str], security: Security | None = None
) -> AsyncIterator[LogLocation]:
    try:
        connection = await Connection.open(urls, security)
    except LogUnavailable as error:
        raise CannotRun(f"Cannot reach the log in {name}: {error.reason}") from None
    try:
        yield LogLocation(name, connection)
    finally:
        await connection.close()


def _sync(store: Path) -> None:
    try:
        for folder, _, names in os.walk(store):  # which passes over a folder that vanishes
            for name in (*names, ".", ".."):
                with suppress(FileNotFoundError):
                    sync(Path(folder, name))
    except OSError as error:
        raise CannotRun(f"Cannot write to {store}: {error.strerror}") from None
