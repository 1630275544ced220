"""The log and the tables, for a subcommand that finds no botplane running."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from pydantic import SecretStr

from ..core.log.actors import COMMAND_LINE, acting_as
from ..core.log.log import Log
from ..core.log.sealing import Sealer
from ..core.projecting.database import Database
from ..core.projecting.evidence import Evidence
from ..projections.integrity.inspector import Inspector
from .backup import locations
from .domain import close
from .domains import PROJECTIONS
from .domains.integrity import inspect
from .embedded.postgres import Postgres
from .embedded.space import Folders
from .errors import CannotRun
from .folder import POSTGRES_PASSWORD, DataFolder
from .settings import Settings, reveal
from .wiring import opened_log


@dataclass(frozen=True)
class Offline:
    log: Log
    database: Database | None
    """None if the data folder has no tables. No projector runs."""
    inspector: Inspector
    sealer: Sealer
    postgres_failure: str | None
    """Why there is no `database` although there are tables."""


@asynccontextmanager
async def offline(given: Settings, *, postgres_may_fail: bool = False) -> AsyncIterator[Offline]:
    """On the outside servers that are set, and otherwise on private ones over the data folder."""
    folder = DataFolder.of(given)
    if given.nats_url is None and folder.marks_file.exists() and not folder.log.exists():
        folder.log.mkdir(mode=0o700)  # it had one, so every stream is a loss
    async with AsyncExitStack() as stack:
        stack.enter_context(acting_as(COMMAND_LINE))
        location = await stack.enter_async_context(locations.source(given))
        stack.push_async_callback(location.sync)
        settings, _ = folder.complete(given)
        if given.nats_url is None:
            settings = settings.model_copy(update={"nats_url": SecretStr(location.connection.url)})
        log = await stack.enter_async_context(opened_log(settings))
        url, password = reveal(given.database_url), folder.secrets().get(POSTGRES_PASSWORD)
        failure = None
        if not url and password and folder.postgres.is_dir():
            if given.nats_url:
                stack.enter_context(folder.claim())
            postgres = Postgres(folder.postgres, password)
            try:
                await stack.enter_async_context(postgres.running())
                url = postgres.url
            except CannotRun as error:
                if not postgres_may_fail:
                    raise
                failure = str(error)
        if database := Database(url) if url else None:
            stack.push_async_callback(close, database)
        inspector = inspect(log, Evidence(database, PROJECTIONS), Folders(location.store, None))
        yield Offline(log, database, inspector, Sealer(reveal(settings.secret_key)), failure)
