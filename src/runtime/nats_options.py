"""From the settings to a way of reaching NATS."""

import re
import ssl
from pathlib import Path

from ..core.log.connection import Security
from .errors import CannotRun
from .settings import Settings, reveal

_CREDENTIALS = re.compile(
    rb"BEGIN NATS USER JWT-+\n[\w.-]+\n.*BEGIN USER NKEY SEED-+\nSU[A-Z2-7]{56}\n", re.DOTALL
)


def urls(settings: Settings) -> list[str]:
    return [url.strip() for url in reveal(settings.nats_url).split(",")]


def security(settings: Settings) -> Security:
    return Security(
        _credentials(settings.nats_creds) if settings.nats_creds else None, _tls(settings)
    )


def _credentials(path: Path) -> str:
    """nats-py would read for ever in a file that lacks a part."""
    try:
        parts = _CREDENTIALS.search(path.read_bytes())
    except OSError as error:
        raise CannotRun(f"BOTPLANE_NATS_CREDS: {error.strerror}") from None
    if not parts:
        raise CannotRun(
            "BOTPLANE_NATS_CREDS: must hold a user's JWT and then its seed, as nsc writes them, "
            "with Unix line endings"
        )
    return str(path)


def _tls(settings: Settings) -> ssl.SSLContext | None:
    asked = any(url.startswith("tls:") for url in urls(settings))
    if not (asked or settings.nats_tls_ca or settings.nats_tls_cert):
        return None
    try:
        context = ssl.create_default_context(cafile=settings.nats_tls_ca)
    except OSError:
        raise CannotRun("BOTPLANE_NATS_TLS_CA: must hold certificates in PEM form") from None
    if settings.nats_tls_cert:
        try:
            context.load_cert_chain(settings.nats_tls_cert, settings.nats_tls_key, password="")
        except OSError:
            raise CannotRun(
                "BOTPLANE_NATS_TLS_CERT and BOTPLANE_NATS_TLS_KEY: must be a certificate and its "
                "key, in PEM form with no password"
            ) from None
    return context
