"""The dashboard's files. They are the same for everyone: all its data comes from the API."""

import hashlib
from functools import cache
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response

from ...core.errors import Unavailable
from ..access import PUBLIC
from ..endpoint import Routes
from ..errors import HttpError
from ..plane import Plane

routes = Routes("Dashboard")

_ROOT = Path(__file__).parents[1] / "dashboard"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_GUARDS = {"Content-Security-Policy": "; ".join(_POLICY), "Referrer-Policy": "same-origin"}


@routes("GET", "/", access=PUBLIC, media_type="text/html", quiet=True)
async def get_dashboard(plane: Plane, request: Request) -> Response:
    """Serve the dashboard, or without a session its login form."""
    try:
        page = "index.html" if await plane.auth.session(request) else "login.html"
    except Unavailable:
        page = "index.html"  # which says that it is disconnected, and asks again
    headers = _GUARDS | {"Cache-Control": "no-store"}
    return Response(_files()[page], headers=headers, media_type="text/html")


@routes(
    "GET",
    "/dashboard/{folder}/{name}",
    access=PUBLIC,
    media_type="*/*",
    also={304: "Not modified", 404: "No such file"},
    quiet=True,
)
async def get_dashboard_file(request: Request, folder: str, name: str) -> Response:
    """Serve one of the dashboard's scripts, styles or images."""
    if (content := _files().get(f"{folder}/{name}")) is None:
        raise HttpError(404, "Not found")
    tag = f'"{hashlib.sha256(content).hexdigest()[:32]}"'
    headers = _GUARDS | {"Cache-Control": "no-cache", "ETag": tag}
    if tag in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_MEDIA_TYPES[Path(name).suffix])


@cache
def _files() -> dict[str, bytes]:
    """Read once, so that no path from a request ever reaches the disk."""
    assets = (path for path in _ROOT.glob("*/*") if path.suffix in _MEDIA_TYPES)
    paths = (*_ROOT.glob("*.html"), *assets)
    return {path.relative_to(_ROOT).as_posix(): path.read_bytes() for path in paths}
