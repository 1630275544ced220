"""The API's descriptions of itself."""

from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ..access import PUBLIC
from ..asyncapi import asyncapi
from ..endpoint import Routes
from ..openapi import openapi
from ..plane import Plane

routes = Routes("Documents")


@routes("GET", "/openapi.json", access=PUBLIC)
async def get_openapi(request: Request) -> Response:
    """Describe the HTTP routes."""
    return JSONResponse(openapi(request.app.modules))


@routes("GET", "/asyncapi.json", access=PUBLIC)
async def get_asyncapi(plane: Plane) -> Response:
    """Describe the NATS subjects and their events."""
    return JSONResponse(asyncapi(plane.log.streams))
