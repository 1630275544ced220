"""Users, sessions, and the checking of every credential."""

from functools import partial

from ...adapters.identity import Identity, KeySet, PublicKey
from ...adapters.passwords import Passwords
from ...core.errors import Unavailable
from ...events.access import ACCESS, USERS
from ...http.credentials import Authenticator, LensScopes, Scope, any_token, shared_tokens
from ...http.logins import Logins
from ...http.routes import access as routes
from ...projections.access.registry import UserRegistry
from ...projections.fleet.registry import BotRegistry
from ...rules import access as rules
from .. import keys
from ..domain import Domain, Process
from ..settings import Settings, reveal


def build(process: Process) -> None:
    settings = process.settings
    process.add(Logins(Passwords(process.sealer), process.counters))
    authenticator = Authenticator(
        bots=process[BotRegistry],
        users=process.follow("directory", UserRegistry(process.log)),
        views=process.views,
        public_url=settings.public_url or "",
        status_token=reveal(settings.status_token),
        admin_tokens=(reveal(settings.admin_token), process.cli_token),
        ingest_token=reveal(settings.ingest_token),
        lens_scopes=_lens_scopes(settings),
        internal_networks=settings.internal_networks,
        trusted_proxies=settings.trusted_proxies,
    )
    process.add(authenticator)


def _lens_scopes(settings: Settings) -> LensScopes:
    if settings.auth_mode == "none":
        return any_token
    if settings.auth_mode == "psk":
        return shared_tokens(
            {
                Scope.LENS_SUBMIT: reveal(settings.auth_token_submit),
                Scope.LENS_READ: reveal(settings.auth_token_read),
                Scope.LENS_ADMIN: reveal(settings.auth_token_admin),
            }
        )
    url, pem = settings.auth_jwt_jwks_url, settings.auth_jwt_public_key
    return Identity(
        KeySet(url) if url else PublicKey(pem or ""),
        settings.auth_jwt_issuer,
        settings.auth_jwt_audience,
        settings.auth_jwt_scope_claim,
    ).scopes


async def prepare(process: Process) -> None:
    try:
        await _add_first_user(process)
    except Unavailable:
        process.services.start("first user", partial(_add_first_user, process))


async def _add_first_user(process: Process) -> None:
    users = process[UserRegistry]
    if not (await users.current()).last_id:
        password = await process[Logins].passwords.protect(reveal(process.settings.admin_password))
        await process.runner.execute(users, USERS, lambda state: rules.add_first(state, password))
        # Another process may have been first.
        await keys.require_key_of_log(process.log, process.sealer)


DOMAIN = Domain(streams=[ACCESS], routes=routes.MODULES, build=build, prepare=prepare)
