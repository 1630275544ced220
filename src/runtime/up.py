"""`botplane up`: the servers, the consumers and the API in one supervised whole."""

import asyncio
import gc
import os
import resource
import signal
from contextlib import AsyncExitStack, suppress

from pydantic import SecretStr

from ..http.app import App
from ..http.routes import MODULES, status
from . import ports
from .banner import banner
from .demo import isolation
from .embedded.nats import Nats
from .embedded.postgres import Postgres
from .folder import CLI_TOKEN, NATS_PASSWORD, POSTGRES_PASSWORD, TOKENS, DataFolder, Listening
from .serving import MAX_CONNECTIONS, serving
from .settings import Settings, reveal
from .wiring import assemble

_BANNER_SECONDS = 3


async def up(settings: Settings) -> None:
    """Run until SIGINT, SIGTERM or SIGHUP, which may come at any point of the start."""
    _allow_many_connections()
    gc.freeze()  # so that no collection walks the loaded modules again
    running = asyncio.create_task(_run(settings))

    def stop() -> None:
        if not running.cancelling():
            running.cancel()

    for signum in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signum != signal.SIGHUP or signal.getsignal(signum) != signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(signum, stop)
    with suppress(asyncio.CancelledError):
        await running


async def _run(given: Settings) -> None:
    folder = DataFolder.of(given)
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.claim())
        isolation.check(folder, given)
        if given.demo:
            from .demo import fleet as demo

            given = given.model_copy(update={"data_dir": folder.path})
            given = await stack.enter_async_context(demo.surroundings(given))
        listener = stack.enter_context(ports.listen(given.host, given.port, "--port"))
        status_listener = given.status_listen and stack.enter_context(
            ports.listen(*given.status_listen, "BOT_STATUS_HTTP_LISTEN")
        )
        settings, secrets = folder.complete(given), folder.secrets()

        nats = postgres = None
        if settings.nats_url is None:
            nats = Nats(folder.log, settings, secrets[NATS_PASSWORD], reveal(settings.ingest_token))
            await stack.enter_async_context(nats.running())
            settings = settings.model_copy(update={"nats_url": SecretStr(nats.url)})
        if settings.database_url is None:
            postgres = Postgres(folder.postgres, secrets[POSTGRES_PASSWORD])
            await stack.enter_async_context(postgres.running())
            settings = settings.model_copy(update={"database_url": SecretStr(postgres.url)})

        address = ports.address_of(ports.reachable(settings.host), listener.getsockname()[1])
        public_url = (settings.public_url or f"http://{address}").rstrip("/")
        settings = settings.model_copy(update={"public_url": public_url})
        plane = await stack.enter_async_context(assemble(settings, cli_token=secrets[CLI_TOKEN]))
        listening = Listening(
            pid=os.getpid(),
            url=f"http://{address}",
            nats_address=nats.address if nats else None,
            postgres_address=postgres.address if postgres else None,
            set_by_operator=[
                Settings.variable(name) for name in TOKENS if getattr(given, name) is not None
            ],
        )
        folder.announce(listening)
        await stack.enter_async_context(serving(App(plane, MODULES), listener))
        if status_listener:
            status_app = App(plane, (status.routes,), status.routes.dialect)
            await stack.enter_async_context(serving(status_app, status_listener))
        stack.callback(plane.stopping.set)

        with suppress(TimeoutError):
            await asyncio.wait_for(plane.views.warm.wait(), _BANNER_SECONDS)
        if settings.demo:
            await stack.enter_async_context(demo.running(settings, listening))
        print(banner(listening, folder, settings, ready=plane.views.warm.is_set()), flush=True)
        await asyncio.Event().wait()


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_CONNECTIONS + 1024
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )
