"""Access rules. Every route names one, and a credential that its rule does not list is ignored."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote, unquote_to_bytes

from starlette.requests import HTTPConnection

from ..core.log.actors import ANONYMOUS
from .credentials import NOBODY, SESSION_COOKIE, Authenticator, Principal, Scope, presented_key
from .errors import HttpError


@dataclass(frozen=True)
class Credential:
    recognise: Callable[[Authenticator, HTTPConnection], Awaitable[Principal | None]]
    schemes: dict[str, dict[str, Any]]
    """The ways to present it, as OpenAPI security schemes."""


def _header(name: str, description: str) -> dict[str, Any]:
    return {"type": "apiKey", "in": "header", "name": name, "description": description}


def _http(scheme: str, description: str) -> dict[str, Any]:
    return {"type": "http", "scheme": scheme, "description": description}


_ADMIN_TOKEN = Credential(
    Authenticator.admin, {"adminToken": _header("X-Admin-Token", "ADMIN_TOKEN")}
)
_SESSION = Credential(
    Authenticator.session, {"session": {"type": "apiKey", "in": "cookie", "name": SESSION_COOKIE}}
)
_ADMINS = (_ADMIN_TOKEN, _SESSION)
_INGEST_TOKEN = Credential(
    Authenticator.ingest,
    {
        "botBearer": _http("bearer", "BOTPLANE_INGEST_TOKEN, or a bot's key"),
        "botBasic": _http("basic", "Any user; the password is the ingest token or a bot's key"),
    },
)
_BOT_KEY = Credential(Authenticator.bot_key, {"botKey": _header("x-api-key", "A bot's key")})
_LENS_TOKEN = Credential(
    Authenticator.lens, {"lensToken": _http("bearer", "A token with lens scopes")}
)
_STATUS_TOKEN = Credential(
    Authenticator.status,
    {
        "statusBearer": _http("bearer", "BOT_STATUS_HTTP_TOKEN"),
        "statusQuery": {"type": "apiKey", "in": "query", "name": "token"},
    },
)


def lacks(scope: Scope) -> HttpError:
    return HttpError(403, f"Insufficient permissions. Required scope: {scope}")


@dataclass(frozen=True)
class Access:
    scope: Scope | None
    credentials: tuple[Credential, ...] = ()
    challenge: str = "Authentication required"
    internal_only: bool = False
    key_scope: Scope | None = None
    """What a bot's key needs, if not `scope`."""

    async def admit(self, auth: Authenticator, request: HTTPConnection) -> Principal:
        if self.scope is None:
            return NOBODY
        if self.internal_only and not auth.is_internal(request):
            message = "Access denied. This API is only accessible from internal network."
            raise HttpError(403, message)
        lacking = None
        for credential in self.credentials:
            if principal := await credential.recognise(auth, request):
                if (needed := self._needed(principal)) in principal.scopes:
                    return principal
                lacking = needed
        raise lacks(lacking) if lacking else HttpError(401, self.challenge)

    def _needed(self, principal: Principal) -> Scope | None:
        return self.key_scope if self.key_scope and principal.bot_id else self.scope

    def _in_scope(self, principal: Principal) -> Principal:
        if self.scope and self.scope not in principal.scopes:
            raise lacks(self.scope)
        return principal

    async def actor(self, auth: Authenticator, request: HTTPConnection, admitted: Principal) -> str:
        """Where no token is asked for, whoever says who they are all the same is named."""
        if (actor := admitted.actor) == ANONYMOUS:
            for credential in self.credentials:
                with suppress(HttpError):
                    principal = await credential.recognise(auth, request)
                    if principal and principal.actor != ANONYMOUS:
                        return principal.actor
        return actor


class Assigned(Access):
    """An admin, or a user who is assigned to the instance that the path names."""

    async def admit(self, auth: Authenticator, request: HTTPConnection) -> Principal:
        principal = await super().admit(auth, request)
        if not re.fullmatch("[0-9]{1,18}", given := request.path_params["instance_id"]):
            raise HttpError(400, "Invalid instance id")
        if not principal.may_manage(int(given)):
            raise HttpError(403, "This instance is not assigned to you")
        return principal


class OwnKey(Access):
    """The key of the bot that the path names, and nothing else. The checks' order is contract."""

    async def admit(self, auth: Authenticator, request: HTTPConnection) -> Principal:
        if not re.fullmatch("[a-zA-Z0-9_-]+", slug := unquote(request.path_params["slug"])):
            allowed = "Only alphanumeric characters, hyphens, and underscores are allowed."
            raise HttpError(400, f"Invalid slug format. {allowed}")
        if not presented_key(request):
            raise HttpError(401, "API key required. Include x-api-key header.")
        if (principal := await auth.bot_key(request)) and principal.bot_id == slug:
            return self._in_scope(principal)
        if not await auth.knows_bot(slug):
            raise HttpError(404, f"Bot with slug '{slug}' not found")
        raise HttpError(403, "Invalid API key for this bot")


class TokenInPath(Access):
    """The ingest token, or the key of the bot that the path names, as a segment of the path."""

    async def admit(self, auth: Authenticator, request: HTTPConnection) -> Principal:
        if not (principal := await auth.bot_token(unquote_to_bytes(request.path_params["token"]))):
            raise HttpError(401, self.challenge)
        if not principal.speaks_for(unquote(request.path_params["bot_id"])):
            raise HttpError(403, "This key belongs to another bot")
        return self._in_scope(principal)


class KeyInPath(Access):
    """A bot's key, as a segment of the path."""

    async def admit(self, auth: Authenticator, request: HTTPConnection) -> Principal:
        if not (principal := await auth.holder_of(unquote(request.path_params["key"], "latin-1"))):
            raise HttpError(401, self.challenge)
        return self._in_scope(principal)


PUBLIC = Access(None)
ADMIN = Access(Scope.ADMIN, _ADMINS, "Invalid or missing admin token")
SIGNED_IN = Access(Scope.USER, _ADMINS)
ASSIGNED = Assigned(Scope.USER, _ADMINS)
INGEST = Access(
    Scope.INGEST,
    (_INGEST_TOKEN, _BOT_KEY, *_ADMINS),
    "Invalid or missing ingest token or bot key",
)
"""For an added domain's routes. A key must have all the default scopes."""
HEARTBEAT = replace(INGEST, scope=Scope.HEARTBEAT)
COMMANDS = replace(INGEST, scope=Scope.COMMANDS)
PING_TOKEN = TokenInPath(Scope.HEARTBEAT, challenge="Invalid ingest token or bot key")
REPORTS = Access(Scope.INGEST, (_INGEST_TOKEN, *_ADMINS), "Invalid or missing ingest token")
STATUS = Access(Scope.STATUS, (_STATUS_TOKEN, *_ADMINS))
OWN_KEY = OwnKey(Scope.DATA, (_BOT_KEY,))
LENS_READ = Access(Scope.LENS_READ, (_LENS_TOKEN, *_ADMINS), internal_only=True)
LENS_SUBMIT = replace(LENS_READ, scope=Scope.LENS_SUBMIT)
LENS_ADMIN = replace(LENS_READ, scope=Scope.LENS_ADMIN)
# The key comes first, so that it acts as its bot even where no token is asked for.
READ_SIGNALS = replace(
    LENS_READ, credentials=(_BOT_KEY, *LENS_READ.credentials), key_scope=Scope.SIGNALS
)
SUBMIT_SIGNALS = replace(READ_SIGNALS, scope=Scope.LENS_SUBMIT)
OWN_SIGNALS = Access(Scope.SIGNALS, (_BOT_KEY,), "Invalid or missing bot key")
HOOK_KEY = KeyInPath(Scope.SIGNALS, challenge="Invalid bot key")
