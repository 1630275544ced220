"""Where the log is: outside, under a running botplane, or at rest in a data folder."""

import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from urllib.parse import urlsplit

from ...events.connection import Connection, Security
from ...events.errors import LogUnavailable
from .. import broker
from ..embedded.nats import Nats
from ..errors import CannotRun
from ..folder import NATS_PASSWORD, DataFolder
from ..settings import Settings


@dataclass(frozen=True)
class Place:
    name: str
    connection: Connection


@asynccontextmanager
async def source(settings: Settings) -> AsyncIterator[Place]:
    folder = DataFolder(settings.data_dir)
    if settings.nats_url:
        place = _outside(settings)
    elif (listening := folder.listening()) is None:
        if not folder.log.is_dir():
            raise CannotRun(
                f"There is no log in {folder.path}: set --data-dir or BOTPLANE_NATS_URL"
            )
        place = _at_rest(folder, settings)
    elif listening.nats_address:
        url = f"nats://botplane:{folder.secrets()[NATS_PASSWORD]}@{listening.nats_address}"
        place = _connected(str(folder.path), [url])
    else:
        raise CannotRun(f"The botplane on {folder.path} has its log outside: set BOTPLANE_NATS_URL")
    async with place as found:
        yield found


@asynccontextmanager
async def target(settings: Settings) -> AsyncIterator[Place]:
    folder = DataFolder(settings.data_dir)
    if settings.nats_url and folder.listening():
        raise CannotRun(f"The data folder {folder.path} is in use by another botplane")
    async with _outside(settings) if settings.nats_url else _at_rest(folder, settings) as found:
        yield found


@asynccontextmanager
async def _outside(settings: Settings) -> AsyncIterator[Place]:
    urls = broker.urls(settings)
    name = f"NATS at {urlsplit(urls[0]).netloc.rpartition('@')[2]}"
    async with _connected(name, urls, broker.security(settings)) as place:
        yield place


@asynccontextmanager
async def _at_rest(folder: DataFolder, settings: Settings) -> AsyncIterator[Place]:
    """With a broker of our own, on a port and under passwords that no bot knows."""
    if folder.log.exists() and folder.log.stat().st_uid != os.geteuid():
        raise CannotRun(f"{folder.log} belongs to another user: run this as that user")
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.claim())
        private = settings.model_copy(update={"host": "127.0.0.1", "nats_port": 0})
        nats = Nats(folder.log, private, secrets.token_hex(24), secrets.token_hex(24))
        await stack.enter_async_context(nats.running())
        yield await stack.enter_async_context(_connected(str(folder.path), [nats.url]))


@asynccontextmanager
async def _connected(
    name: str, urls: list[str], security: Security | None = None
) -> AsyncIterator[Place]:
    try:
        connection = await Connection.open(urls, security)
    except LogUnavailable as error:
        raise CannotRun(f"Cannot reach the log in {name}: {error.reason}") from None
    try:
        yield Place(name, connection)
    finally:
        await connection.close()
