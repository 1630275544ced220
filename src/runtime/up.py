"""`botplane up`: the servers, the consumers and the API in one supervised whole."""

import asyncio
import os
from contextlib import AsyncExitStack, suppress

from pydantic import SecretStr

from ..consumers.fleet.watchdog import Watchdog
from .banner import banner
from .demo import isolation
from .embedded.nats import Nats
from .embedded.postgres import Postgres
from .embedded.space import Folders
from .errors import CannotRun
from .folder import CLI_TOKEN, NATS_PASSWORD, POSTGRES_PASSWORD, TOKENS, DataFolder, Listening
from .keys import WrongKey
from .listeners import Listeners
from .process import until_signalled
from .settings import Settings, reveal
from .wiring import assemble, opened_log

_BANNER_SECONDS = 3


async def up(settings: Settings) -> None:
    await until_signalled(_run(settings))


async def _run(given: Settings) -> None:
    folder = DataFolder.of(given)
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.claim())
        isolation.check(folder, given)
        if given.demo:
            from .demo import fleet as demo

            given = given.model_copy(update={"data_dir": folder.path})
            given = await stack.enter_async_context(demo.surroundings(given))
        listeners = Listeners(stack, given)
        settings, secrets = folder.complete(given)

        nats = postgres = None
        if settings.nats_url is None:
            nats = Nats(folder.log, settings, secrets[NATS_PASSWORD], reveal(settings.ingest_token))
            await stack.enter_async_context(nats.running())
            settings = settings.model_copy(update={"nats_url": SecretStr(nats.url)})
        if given.secret_key is None and "BOTPLANE_SECRET_KEY" not in folder.secrets():
            await _require_nothing_sealed(settings, folder)
        folder.keep(secrets)
        if settings.database_url is None:
            postgres = Postgres(folder.postgres, secrets[POSTGRES_PASSWORD])
            await stack.enter_async_context(postgres.running())
            settings = settings.model_copy(update={"database_url": SecretStr(postgres.url)})

        public_url = (settings.public_url or listeners.url).rstrip("/")
        settings = settings.model_copy(update={"public_url": public_url})
        embedded = Folders(nats.folder if nats else None, postgres.folder if postgres else None)
        plane = await stack.enter_async_context(
            assemble(settings, cli_token=secrets[CLI_TOKEN], alone=bool(nats), embedded=embedded)
        )
        listening = Listening(
            pid=os.getpid(),
            url=listeners.url,
            nats_address=nats.address if nats else None,
            postgres_address=postgres.address if postgres else None,
            set_by_operator=[
                Settings.variable(name) for name in TOKENS if getattr(given, name) is not None
            ],
        )
        folder.announce(listening)
        await listeners.serve(plane)
        plane[Watchdog].listening.count_from_next_look()

        with suppress(TimeoutError):
            await asyncio.wait_for(plane.views.warm.wait(), _BANNER_SECONDS)
        if settings.demo:
            await stack.enter_async_context(demo.running(settings, listening))
        print(banner(listening, folder, settings, ready=plane.views.warm.is_set()), flush=True)
        await asyncio.Event().wait()


async def _require_nothing_sealed(with_new_key: Settings, folder: DataFolder) -> None:
    try:
        async with opened_log(with_new_key):
            pass
    except WrongKey:
        raise CannotRun(
            "The log holds sealed secrets, but there is no sealing key: set BOTPLANE_SECRET_KEY "
            f"to the one that it was written with, or put {folder.secrets_file} back"
        ) from None
