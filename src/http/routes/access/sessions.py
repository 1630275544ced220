"""Logging in and out."""

import secrets
from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import AliasChoices, BaseModel, Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from ....core.log.actors import acting_as, user_actor
from ....core.log.sealing import digest
from ....events.access import USERS, Role
from ....projections.access.registry import UserRegistry
from ....projections.access.state import User
from ....rules import access as rules
from ...access import PUBLIC, SIGNED_IN
from ...credentials import SESSION_COOKIE, Principal
from ...dialects import INSTANCES
from ...endpoint import Routes
from ...errors import HttpError
from ...logins import Logins
from ...plane import Plane

routes = Routes("Sessions", INSTANCES, prefixes=("/api/v1/auth",))

THROTTLED = {429: "Too many failed attempts"}

Attempt = Annotated[str, Field(max_length=1024)]
NewPassword = Annotated[Attempt, Field(min_length=rules.MIN_PASSWORD)]


class Identity(BaseModel):
    id: int
    username: str
    role: Role

    @classmethod
    def of(cls, user: User) -> "Identity":
        return cls(id=user.id, username=user.username, role=user.role)


class Done(BaseModel):
    status: Literal["ok"] = "ok"


class Login(BaseModel):
    username: Attempt
    password: Attempt


@routes(
    "POST",
    "/api/v1/auth/login",
    access=PUBLIC,
    also=THROTTLED | {401: "Wrong name or password", 403: "Sent by a page of another origin"},
)
async def log_in(plane: Plane, request: Request, body: Login) -> Identity | Response:
    """Begin a session, which the cookie in the answer carries."""
    plane.auth.refuse_foreign_origin(request)
    name, address = body.username.strip(), plane.auth.address(request)
    user = (await plane[UserRegistry].current()).named(name)
    if not await plane[Logins].proves(user, name, body.password, address) or user is None:
        raise HttpError(401, "Invalid username or password")
    token, now = f"{user.id}.{secrets.token_urlsafe(32)}", datetime.now(UTC)
    with acting_as(user_actor(user.username)):
        await plane.record(
            plane[UserRegistry], USERS, lambda users: rules.log_in(users, user, digest(token), now)
        )
    response = JSONResponse(Identity.of(user).model_dump())
    return _with_cookie(plane, request, response, token, rules.SESSION_LIFE.total_seconds())


@routes("POST", "/api/v1/auth/logout", access=SIGNED_IN)
async def log_out(plane: Plane, request: Request, principal: Principal) -> Done | Response:
    """End this session."""
    if user := principal.user:
        session = digest(request.cookies[SESSION_COOKIE])
        await plane.record(plane[UserRegistry], USERS, lambda u: rules.log_out(u, user.id, session))
    return _with_cookie(plane, request, JSONResponse(Done().model_dump()), "", 0)


@routes("GET", "/api/v1/auth/me", access=SIGNED_IN, quiet=True)
async def get_me(principal: Principal) -> Identity:
    """Say who is asking. The admin token is no user, and has the id 0."""
    if principal.user:
        return Identity.of(principal.user)
    return Identity(id=0, username=principal.name, role="admin")


class PasswordChange(BaseModel):
    current_password: Attempt = Field(
        validation_alias=AliasChoices("current_password", "old_password")
    )
    new_password: NewPassword


@routes("POST", "/api/v1/auth/change-password", access=SIGNED_IN, also=THROTTLED)
async def change_password(
    plane: Plane, request: Request, principal: Principal, body: PasswordChange
) -> Done:
    """Change your own password. Your other sessions end."""
    if (user := principal.user) is None:
        raise HttpError(400, "The admin token has no password: log in as a user")
    address = plane.auth.address(request)
    if not await plane[Logins].proves(user, user.username, body.current_password, address):
        raise HttpError(403, "current_password is wrong")
    password = await plane[Logins].passwords.protect(body.new_password)
    session = digest(request.cookies[SESSION_COOKIE])
    await plane.record(
        plane[UserRegistry], USERS, lambda u: rules.change_password(u, user, password, session)
    )
    return Done()


def _with_cookie(
    plane: Plane, request: Request, response: Response, token: str, life: float
) -> Response:
    secure = plane.auth.is_https(request)
    response.set_cookie(
        SESSION_COOKIE, token, int(life), secure=secure, httponly=True, samesite="lax"
    )
    return response
