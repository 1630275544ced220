"""The ASGI application: routing, and what happens around every request."""

import random
import re
import time

import structlog
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.routing import Route, Router, WebSocketRoute
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket

from ..events.fleet import KEY_PREFIX
from .dialects import PLAIN, Dialect
from .endpoint import WEBSOCKET, Endpoint, Routes
from .errors import HttpError
from .plane import Plane
from .streams import POLLS

logger = structlog.get_logger()

MAX_IN_FLIGHT = 2000

_REQUEST_ID = re.compile(r"[\w.:/+=-]{1,128}", re.ASCII)
_FIRST_WORD = re.compile(r"(/api(/v1)?)?(/[a-z.-]{1,12}(?=/|$))?")
_KEY = re.compile(rf"{KEY_PREFIX}[\w-]{{20,}}")
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}


class App:
    def __init__(self, plane: Plane, modules: tuple[Routes, ...], dialect: Dialect = PLAIN) -> None:
        self.modules = modules
        self._plane = plane
        self._in_flight = 0
        self._paths: dict[str, dict[str, Endpoint]] = {}
        self._dialects = {"": dialect}
        for routes in modules:
            self._dialects |= dict.fromkeys(routes.prefixes, routes.dialect)
            for endpoint in routes.endpoints:
                self._dialects[endpoint.path] = endpoint.dialect
                self._paths.setdefault(endpoint.path, {})[endpoint.method] = endpoint
        table = [
            kind(path, _Path(self, path))
            for path in self._paths
            if "{" in path
            for kind in (Route, WebSocketRoute)
        ]
        self._router = Router(table, redirect_slashes=False, default=_Path(self, None))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # Routes match the path as it was sent, so that an encoded slash stays inside its segment.
        path = scope["raw_path"].decode("latin-1")
        scope["path"] = path.removesuffix("/") or "/"
        scope["app"] = self
        if "{" not in path and scope["path"] in self._paths:  # no need to try each pattern
            await self.serve(scope["path"], scope, receive, send)
        else:
            await self._router(scope, receive, send)

    async def serve(self, route: str | None, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()
        is_http = scope["type"] == "http"
        request = Request(scope, receive) if is_http else WebSocket(scope, receive, send)
        request_id = request.headers.get("x-request-id", "")
        if not _REQUEST_ID.fullmatch(request_id):
            request_id = f"{random.getrandbits(64):016x}"
        structlog.contextvars.bind_contextvars(request_id=request_id)

        endpoints = self._paths[route] if route else {}
        method = (
            (scope["method"] if scope["method"] in _METHODS else "OTHER") if is_http else WEBSOCKET
        )
        endpoint = endpoints.get("GET" if method == "HEAD" else method)
        self._in_flight += 1
        try:
            response = await self._respond(request, endpoint, endpoints)
        finally:
            self._in_flight -= 1

        seconds, status = time.perf_counter() - started, response.status_code
        self._plane.metrics.answered(method, route or "unknown", status, seconds)
        log = logger.debug if endpoint and endpoint.quiet and status < 400 else logger.info
        path = _without_token(scope["path"], route)
        log("request", method=method, path=path, status=status, ms=round(seconds * 1e3, 1))

        response.raw_headers += [
            (b"x-request-id", request_id.encode()),
            (b"x-content-type-options", b"nosniff"),
        ]
        await response(scope, receive, send)

    async def _respond(
        self, request: HTTPConnection, endpoint: Endpoint | None, endpoints: dict[str, Endpoint]
    ) -> Response:
        try:
            if not endpoints:
                raise HttpError(404, "Not found")
            if endpoint is None and WEBSOCKET in endpoints:
                raise HttpError(426, "This is a WebSocket", headers={"Upgrade": "websocket"})
            if endpoint is None:
                raise HttpError(405, "Method not allowed", headers={"Allow": ", ".join(endpoints)})
            if self._in_flight - self._plane.open_streams[POLLS] > MAX_IN_FLIGHT:
                raise HttpError(503, "Too many requests at once", headers={"Retry-After": "1"})
            return await endpoint.respond(self._plane, request)
        except Exception as error:
            speaker = endpoint or next(iter(endpoints.values()), None)
            dialect = speaker.dialect if speaker else self._dialect_near(request.scope["path"])
            if response := dialect.respond(error):
                return response
            logger.exception("request failed")
            response = dialect.respond(HttpError(500, "Internal server error"))
            assert response
            return response

    def _dialect_near(self, path: str) -> Dialect:
        """For a path that no route has: the dialect of the nearest route above it."""
        while path not in self._dialects:
            path = path.rpartition("/")[0]
        return self._dialects[path]


def _without_token(path: str, route: str | None) -> str:
    """A path may hold a token: as a ping's or a webhook's does, or one that was meant to be."""
    if route is None:
        return _FIRST_WORD.match(path)[0] + "…"  # type: ignore[index]
    return route if "{token}" in route or "{key}" in route else _KEY.sub("{key}", path)


class _Path:
    """Starlette treats an object, unlike a function, as an ASGI application for every method."""

    def __init__(self, app: App, route: str | None) -> None:
        self._app = app
        self._route = route

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app.serve(self._route, scope, receive, send)
