"""`botplane api` and `botplane worker`: one half of botplane each, on outside servers."""

import asyncio
from contextlib import AsyncExitStack

import structlog

from ..adapters.instances.absent import REASON
from ..http.system import health
from .domain import Role
from .domains import ROUTES
from .errors import CannotRun
from .folder import TOKENS
from .listeners import Listeners
from .settings import Settings
from .wiring import assemble

logger = structlog.get_logger()


async def run(role: Role, settings: Settings) -> None:
    _require_complete(role, settings)
    if role == "worker":
        settings = settings.model_copy(update={"status_listen": None})
    async with AsyncExitStack() as stack:
        listeners = Listeners(stack, settings)
        public_url = settings.public_url or (listeners.url if role == "api" else "")
        settings = settings.model_copy(update={"public_url": public_url.rstrip("/")})
        plane = await stack.enter_async_context(assemble(settings, role=role))
        await listeners.serve(plane, ROUTES if role == "api" else (health.routes,))

        if settings.orchestrator != "kubernetes":
            logger.warning("instances are recorded, but not run", reason=REASON)
        print(f"botplane {role} is up at {listeners.url}", flush=True)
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
    if settings.demo:
        raise CannotRun("BOTPLANE_DEMO: works under `botplane up` only")
