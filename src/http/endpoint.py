"""A route, declared once. Access, validation, errors and the OpenAPI entry follow from that.

A handler asks for what it needs by the names of its parameters: `plane`, `principal`, `request`,
`query` and `body` (each annotated with a model), `raw` (the body's bytes), and the path's own.
"""

import asyncio
import inspect
import re
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, Literal, TypeVar, get_type_hints
from urllib.parse import parse_qsl, unquote

from pydantic import BaseModel, ConfigDict, Field, create_model
from pydantic_core import to_json
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.responses import Response

from ..core.errors import Invalid, TooLarge
from ..core.log import inputs
from ..core.log.actors import acting_as
from .access import Access
from .dialects import PLAIN, Dialect
from .errors import HttpError, InvalidRequest
from .offloading import in_thread_if_large
from .plane import Plane
from .streams import PRINCIPAL, REAUTHORIZE

BODY_SECONDS = 30
WEBSOCKET = "WEBSOCKET"
"""Stands for the method of a route that is a WebSocket."""

T = TypeVar("T")
Throttle = Callable[[Plane, HTTPConnection], Awaitable[None]]
Reader = Callable[[bytes], BaseModel]
Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])


class Paging(BaseModel):
    limit: int = Field(50, ge=1, le=1000)
    offset: int = Field(0, ge=0)

    def of(self, items: list[T], total: int) -> "Page[T]":
        return Page(items=items, total=total, limit=self.limit, offset=self.offset)

    def cut(self, everything: list[T]) -> "Page[T]":
        return self.of(everything[self.offset :][: self.limit], len(everything))


class Page(BaseModel, Generic[T]):
    items: list[T]
    total: int
    limit: int
    offset: int


class NoQuery(BaseModel):
    """For what cannot be undone, where an ignored `?dry_run=true` would do it for real."""

    model_config = ConfigDict(extra="forbid")


class Accepted(BaseModel):
    status: Literal["accepted"] = "accepted"


class Endpoint:
    def __init__(
        self,
        method: str,
        path: str,
        handler: Callable[..., Awaitable[Any]],
        *,
        access: Access,
        dialect: Dialect,
        status: int,
        media_type: str,
        also: Mapping[int, str],
        headers: Mapping[str, str],
        throttle: Throttle | None,
        quiet: bool,
        read: Reader | None = None,
    ) -> None:
        if not isinstance(access, Access):
            raise TypeError(f"{method} {path} has no access rule")
        self.method = method
        self.path = path
        self.handler = handler
        self.access = access
        self.dialect = dialect
        self.status = status
        self.media_type = media_type
        self.also = also
        self.headers = headers
        self.throttle = throttle
        self.quiet = quiet
        self._read = read

        hints = get_type_hints(handler, include_extras=True)
        in_path: dict[str, Any] = {name: hints[name] for name in re.findall(r"{(\w+)}", path)}
        self.path_model = create_model("Path", **in_path) if in_path else None
        self.query_model: type[BaseModel] | None = hints.get("query")
        self.body_model: type[BaseModel] | None = hints.get("body")
        self.returns = hints["return"]
        parameters = set(inspect.signature(handler).parameters)
        self._context = parameters & {"plane", "principal", "request"}
        self._wants_raw = "raw" in parameters
        if unknown := parameters - self._context - {"query", "body", "raw", *in_path}:
            raise TypeError(f"{method} {path} asks for {unknown}, which no request provides")

    async def respond(self, plane: Plane, request: HTTPConnection) -> Response:
        principal = await self.access.admit(plane.auth, request)
        request.scope[PRINCIPAL] = principal
        if principal.user:
            request.scope[REAUTHORIZE] = partial(self.access.admit, plane.auth, request)
        if self.throttle:
            await self.throttle(plane, request)
        context = {"plane": plane, "principal": principal, "request": request}
        arguments: dict[str, Any] = {name: context[name] for name in self._context}
        if self.path_model:
            with _reading("path"):
                given = {name: _decoded(name, v) for name, v in request.path_params.items()}
                arguments.update(inputs.validate(self.path_model, given))
        if self.query_model:
            with _reading("query"):
                pairs = parse_qsl(
                    request.scope["query_string"].decode("latin-1"), encoding="latin-1"
                )
                given = {name: _utf8(name, value) for name, value in pairs}
                arguments["query"] = inputs.validate(self.query_model, given)
        if self.body_model and isinstance(request, Request):
            raw = await _body(request) or b"{}"
            if principal.user:  # a body may take long enough for the session to have ended
                await self.access.admit(plane.auth, request)
            elif plane.auth.was_revoked(principal):
                raise HttpError(401, self.access.challenge)
            read = self._read or partial(inputs.parse, self.body_model)
            arguments["body"] = await in_thread_if_large(raw, partial(read, raw))
            if self._wants_raw:
                arguments["raw"] = raw
        with acting_as(await self.access.actor(plane.auth, request, principal)):
            return self._render(await self.handler(**arguments))

    def _render(self, result: Any) -> Response:
        if isinstance(result, BaseModel | list):
            return Response(to_json(result, by_alias=True), self.status, media_type=self.media_type)
        return Response(status_code=self.status) if result is None else result


@dataclass(eq=False)
class Routes:
    """The routes of one module, which share a heading in the OpenAPI document and a dialect."""

    tag: str
    dialect: Dialect = PLAIN
    prefixes: tuple[str, ...] = ()
    """Paths with no route of their own, under which a 404 is in this dialect too."""
    endpoints: list[Endpoint] = field(default_factory=list)

    def __call__(
        self,
        method: str,
        path: str,
        *,
        access: Access,
        status: int = 200,
        dialect: Dialect | None = None,
        media_type: str = "application/json",
        also: Mapping[int, str] | None = None,
        headers: Mapping[str, str] | None = None,
        throttle: Throttle | None = None,
        quiet: bool = False,
        read: Reader | None = None,
    ) -> Callable[[Handler], Handler]:
        """`also` documents further statuses, and `headers` those that the handler reads.

        `throttle` may refuse before the input is read. A `quiet` route logs its successes at
        debug level. `read` makes the `body` of the bytes, in place of `inputs.parse`.
        """

        def declare(handler: Handler) -> Handler:
            endpoint = Endpoint(
                method,
                path,
                handler,
                access=access,
                dialect=dialect or self.dialect,
                status=status,
                media_type=media_type,
                also=also or {},
                headers=headers or {},
                throttle=throttle,
                quiet=quiet,
                read=read,
            )
            self.endpoints.append(endpoint)
            return handler

        return declare


@contextmanager
def _reading(part: str) -> Iterator[None]:
    try:
        yield
    except Invalid as invalid:
        raise InvalidRequest(part, invalid) from None


def _decoded(name: str, segment: str) -> str:
    return _utf8(name, unquote(segment, encoding="latin-1"))


def _utf8(name: str, as_latin_1: str) -> str:
    try:
        return as_latin_1.encode("latin-1").decode()
    except UnicodeError:
        raise Invalid.field(name, "is not valid UTF-8") from None


async def _body(request: Request) -> bytes:
    declared = request.headers.get("content-length", "").lstrip("0")  # int() counts zeros too
    if declared.isdigit() and int(declared) > inputs.MAX_BYTES:
        raise TooLarge(inputs.MAX_BYTES)
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > inputs.MAX_BYTES:
                    raise TooLarge(inputs.MAX_BYTES)
    except (TimeoutError, ClientDisconnect):
        raise HttpError(408, "The body did not arrive in time") from None
    return bytes(body)
