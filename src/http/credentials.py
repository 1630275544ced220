"""From what a request presents to who is asking."""

import base64
import hmac
import itertools
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from starlette.requests import HTTPConnection

from ..core.log import actors
from ..core.projecting.views import Views
from ..events.fleet import DEFAULT_SCOPES, KEY_PREFIX
from ..projections.access.registry import UserRegistry
from ..projections.access.state import User
from ..projections.fleet.queries import is_listed
from ..projections.fleet.registry import BotRegistry
from .errors import HttpError

SESSION_COOKIE = "botplane_session"

Networks = tuple[IPv4Network | IPv6Network, ...]


class Scope(StrEnum):
    ADMIN = "admin"
    USER = "user"
    INGEST = "ingest"
    STATUS = "status"
    LENS_SUBMIT = "lens:submit"
    LENS_READ = "lens:read"
    LENS_ADMIN = "lens:admin"
    HEARTBEAT = "heartbeat"
    COMMANDS = "commands"
    DATA = "data"
    SIGNALS = "signals"


LENS_SCOPES = frozenset({Scope.LENS_SUBMIT, Scope.LENS_READ, Scope.LENS_ADMIN})


@dataclass(frozen=True)
class Principal:
    name: str
    scopes: frozenset[Scope] = frozenset()
    bot_id: str | None = None
    """Set for a bot's own key, which speaks for that bot alone."""
    user: User | None = None
    """Set for a session."""
    key_id: str | None = None

    @property
    def actor(self) -> str:
        if self.user:
            return actors.user_actor(self.name)
        return actors.bot_actor(self.name) if self.bot_id else self.name

    def may_manage(self, instance_id: int) -> bool:
        return Scope.ADMIN in self.scopes or bool(
            self.user and instance_id in self.user.instance_ids
        )

    def speaks_for(self, bot_id: str) -> bool:
        return self.bot_id in (None, bot_id)


NOBODY = Principal(actors.ANONYMOUS)
_ADMIN = Principal(actors.ADMIN_TOKEN, frozenset(Scope))
_INGEST = Principal(actors.INGEST_TOKEN, frozenset({Scope.INGEST, Scope.HEARTBEAT, Scope.COMMANDS}))


LensScopes = Callable[[bytes], Awaitable[set[str] | None]]
"""From a bearer token to the scopes that it claims, or None if it is not valid."""


async def any_token(token: bytes) -> set[str]:
    return {Scope.LENS_ADMIN}


def shared_tokens(tokens: Mapping[Scope, str]) -> LensScopes:
    async def scopes(given: bytes) -> set[str] | None:
        return {scope for scope, token in tokens.items() if _same(given, token)} or None

    return scopes


@dataclass(frozen=True, repr=False)
class Authenticator:
    """Each method recognises one kind of credential, or answers None."""

    bots: BotRegistry
    users: UserRegistry
    views: Views
    public_url: str
    admin_tokens: tuple[str, ...]
    ingest_token: str
    status_token: str
    """Empty for no authentication."""
    lens_scopes: LensScopes
    internal_networks: Networks
    trusted_proxies: Networks

    async def admin(self, request: HTTPConnection) -> Principal | None:
        given = request.headers.get("x-admin-token", "").encode("latin-1")
        return _ADMIN if any(_same(given, token) for token in self.admin_tokens) else None

    async def session(self, request: HTTPConnection) -> Principal | None:
        if not (token := request.cookies.get(SESSION_COOKIE)):
            return None
        if (user := (await self.users.current()).in_session(token, datetime.now(UTC))) is None:
            return None
        if request.scope.get("method") not in ("GET", "HEAD"):
            self.refuse_foreign_origin(request)
        scopes = frozenset(Scope if user.role == "admin" else {Scope.USER})
        return Principal(user.username, scopes, user=user)

    async def ingest(self, request: HTTPConnection) -> Principal | None:
        return _INGEST if _same(_bearer_or_password(request), self.ingest_token) else None

    async def bot_key(self, request: HTTPConnection) -> Principal | None:
        return await self.holder_of(presented_key(request) or _subprotocol_token(request))

    async def bot_token(self, given: bytes) -> Principal | None:
        """The ingest token or a bot's key, however it was presented."""
        if _same(given, self.ingest_token):
            return _INGEST
        return await self.holder_of(given.decode("latin-1"))

    async def holder_of(self, key: str) -> Principal | None:
        if key.startswith(KEY_PREFIX) and (grant := await self.bots.grant_of(key)):
            scopes = set(map(Scope, grant.scopes))
            if scopes.issuperset(DEFAULT_SCOPES):
                scopes.add(Scope.INGEST)
            return Principal(grant.bot_id, frozenset(scopes), grant.bot_id, key_id=grant.key_id)
        return None

    def was_revoked(self, principal: Principal) -> bool:
        """Whether the key that let it in is gone, as far as the log has been read."""
        if not (principal.bot_id and principal.key_id):
            return False
        return all(key.id != principal.key_id for key in self.bots.of(principal.bot_id).keys)

    async def status(self, request: HTTPConnection) -> Principal | None:
        given = (_authorization(request, "bearer"), request.query_params.get("token", "").encode())
        fits = not self.status_token or any(_same(each, self.status_token) for each in given)
        return Principal(actors.STATUS_TOKEN, frozenset({Scope.STATUS})) if fits else None

    async def knows_bot(self, bot_id: str) -> bool:
        return await is_listed(self.views, self.bots, bot_id)

    async def lens(self, request: HTTPConnection) -> Principal | None:
        given = _authorization(request, "bearer") or _subprotocol_token(request).encode()
        granted = await self.lens_scopes(given)
        if granted is None:
            return None
        scopes = (scope for scope in LENS_SCOPES if {scope, Scope.LENS_ADMIN} & granted)
        name = actors.ANONYMOUS if self.lens_scopes is any_token else actors.LENS_TOKEN
        return Principal(name, frozenset(scopes))

    def address(self, request: HTTPConnection) -> IPv4Address | IPv6Address | None:
        """The socket's peer; or if that is a trusted proxy, the nearest hop that is not."""
        address = _address(peer[0] if (peer := request.scope.get("client")) else "")
        if not self.trusted_proxies:
            return address
        hops = ",".join(request.headers.getlist("x-forwarded-for"))
        for hop in reversed(hops.split(",") if hops else []):
            if not _within(address, self.trusted_proxies):
                break
            address = _address(hop.strip())
        return address

    def refuse_foreign_origin(self, request: HTTPConnection) -> None:
        """A browser sends our cookie whichever page asks, and says which page that is."""
        if (origin := request.headers.get("origin")) is None:
            return
        hosts = (request.headers.get("host", ""), self._forwarded(request, "host"))
        scheme = "https" if self.is_https(request) else "http"
        ours = {f"{scheme}://{host}" for host in hosts if host}
        if origin.lower() not in {each.lower() for each in (*ours, _origin(self.public_url))}:
            raise HttpError(403, "This request comes from another origin")

    def is_https(self, request: HTTPConnection) -> bool:
        return self._forwarded(request, "proto") == "https" or self.public_url.startswith("https:")

    def _forwarded(self, request: HTTPConnection, what: str) -> str:
        peer = _address(request.client.host if request.client else "")
        header = request.headers.get(f"x-forwarded-{what}", "")
        return (
            header.partition(",")[0].strip().lower() if _within(peer, self.trusted_proxies) else ""
        )

    def is_internal(self, request: HTTPConnection) -> bool:
        return _within(self.address(request), self.internal_networks)


def presented_key(request: HTTPConnection) -> str:
    return request.headers.get("x-api-key") or _bearer_or_password(request).decode("latin-1")


def _subprotocol_token(request: HTTPConnection) -> str:
    """A browser's WebSocket can send no header, and offers `bearer, <token>` instead."""
    offered: list[str] = [name.strip() for name in request.scope.get("subprotocols", ())]
    return dict(itertools.pairwise(offered)).get("bearer", "")


def _origin(url: str) -> str:
    return "/".join(url.split("/")[:3])


def _same(given: bytes, token: str) -> bool:
    return bool(token) and hmac.compare_digest(given, token.encode())


def _authorization(request: HTTPConnection, scheme: str) -> bytes:
    given, _, value = request.headers.get("authorization", "").partition(" ")
    return value.strip().encode("latin-1") if given.lower() == scheme else b""


def _bearer_or_password(request: HTTPConnection) -> bytes:
    if bearer := _authorization(request, "bearer"):
        return bearer
    try:
        return base64.b64decode(_authorization(request, "basic")).partition(b":")[2]
    except ValueError:
        return b""


@lru_cache(maxsize=1024)
def _address(text: str) -> IPv4Address | IPv6Address | None:
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _within(address: IPv4Address | IPv6Address | None, networks: Networks) -> bool:
    return address is not None and any(address in network for network in networks)
