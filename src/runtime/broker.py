"""From the settings to a way of reaching NATS."""

import ssl

from ..events.connection import Security
from .errors import CannotRun
from .settings import Settings, reveal


def urls(settings: Settings) -> list[str]:
    return [url.strip() for url in reveal(settings.nats_url).split(",")]


def security(settings: Settings) -> Security:
    credentials = str(settings.nats_creds) if settings.nats_creds else None
    return Security(credentials, _tls(settings))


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
