"""The HTTP ports of a process: taken first, so that a busy one stops the start, and served last."""

from contextlib import AsyncExitStack

from ..http.app import App
from ..http.endpoint import Routes
from ..http.plane import Plane
from ..http.routes.jobs import status
from . import ports
from .domains import ROUTES
from .serving import serving
from .settings import Settings


class Listeners:
    def __init__(self, stack: AsyncExitStack, settings: Settings) -> None:
        self._stack = stack
        self._main = stack.enter_context(ports.listen(settings.host, settings.port, "--port"))
        self._status = settings.status_listen and stack.enter_context(
            ports.listen(*settings.status_listen, "BOT_STATUS_HTTP_LISTEN")
        )
        port = self._main.getsockname()[1]
        self.url = f"http://{ports.address_of(ports.reachable(settings.host), port)}"

    async def serve(self, plane: Plane, modules: tuple[Routes, ...] = ROUTES) -> None:
        await self._stack.enter_async_context(serving(App(plane, modules), self._main))
        if self._status:
            app = App(plane, (status.routes,), status.routes.dialect)
            await self._stack.enter_async_context(serving(app, self._status))
        self._stack.callback(plane.stopping.set)
