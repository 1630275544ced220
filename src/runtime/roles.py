"""`botplane api` and `botplane worker`: one half of botplane each, on outside servers."""

import asyncio
from contextlib import AsyncExitStack

import structlog

from ..adapters.instances.absent import REASON
from ..http.app import App
from ..http.routes import MODULES, health, status
from . import ports
from .errors import CannotRun
from .folder import TOKENS
from .serving import serving
from .settings import Settings
from .wiring import Role, assemble

logger = structlog.get_logger()


async def run(role: Role, given: Settings) -> None:
    _require_complete(role, given)
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(ports.listen(given.host, given.port, "--port"))
        url = f"http://{ports.address_of(ports.reachable(given.host), listener.getsockname()[1])}"
        public_url = (given.public_url or (url if role == "api" else "")).rstrip("/")
        settings = given.model_copy(update={"public_url": public_url})
        plane = await stack.enter_async_context(assemble(settings, role=role, alone=False))
        app = App(plane, MODULES if role == "api" else (health.routes,))
        await stack.enter_async_context(serving(app, listener))
        if role == "api" and settings.status_listen:
            second = ports.listen(*settings.status_listen, "BOT_STATUS_HTTP_LISTEN")
            status_app = App(plane, (status.routes,), status.routes.dialect)
            await stack.enter_async_context(serving(status_app, stack.enter_context(second)))
        stack.callback(plane.stopping.set)

        if settings.orchestrator != "kubernetes":
            logger.warning("instances are recorded, but not run", reason=REASON)
        print(f"botplane {role} is up at {url}", flush=True)
        await asyncio.Event().wait()


def _require_complete(role: Role, settings: Settings) -> None:
    """Nothing is generated here: every process must have the same secrets."""
    needed = ["nats_url", "database_url", "secret_key", *TOKENS]
    if settings.auth_mode != "psk":
        needed = [name for name in needed if not name.startswith("auth_token")]
    if settings.orchestrator == "kubernetes":
        needed.append("public_url")
    if missing := [Settings.variable(name) for name in needed if getattr(settings, name) is None]:
        raise CannotRun(f"`botplane {role}` needs these settings: {', '.join(missing)}")
    if settings.orchestrator == "local" and "orchestrator" in settings.model_fields_set:
        raise CannotRun("BOTPLANE_ORCHESTRATOR: local works under `botplane up` only")
