"""The API's descriptions of itself."""

from importlib.metadata import version

from pydantic import BaseModel, Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ..access import PUBLIC
from ..asyncapi import asyncapi
from ..endpoint import Routes
from ..openapi import openapi
from ..plane import Plane

routes = Routes("Documents")


class About(BaseModel):
    version: str
    demo: bool = Field(description="Whether its bots and market are simulated")


@routes("GET", "/api/v1/about", access=PUBLIC, quiet=True)
async def get_about(plane: Plane) -> About:
    """Say which botplane this is."""
    return About(version=version("botplane"), demo=plane.demo)


@routes("GET", "/openapi.json", access=PUBLIC)
async def get_openapi(request: Request) -> Response:
    """Describe the HTTP routes."""
    return JSONResponse(openapi(request.app.modules))


@routes("GET", "/asyncapi.json", access=PUBLIC)
async def get_asyncapi(plane: Plane) -> Response:
    """Describe the NATS subjects and their events."""
    return JSONResponse(asyncapi(tuple(plane.log.streams)))
