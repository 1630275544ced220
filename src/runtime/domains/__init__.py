"""By domain: the wiring. To add one, write its files and list it here."""

from importlib import import_module

from ...core.projecting.journal import journal_of
from ...http import system
from ..domain import Domain

# Each is a module here, with a `DOMAIN`. Its `build` may use what those above it have built.
NAMES = (
    "fleet",
    "commands",
    "incidents",
    "signals",
    "jobs",
    "accounts",
    "access",
    "instances",
    "ssh",
    "storage",
    "transport",
    "retention",
    "integrity",
)

DOMAINS: tuple[Domain, ...] = tuple(import_module(f".{name}", __name__).DOMAIN for name in NAMES)
STREAMS = tuple(stream for domain in DOMAINS for stream in domain.streams)
PROJECTIONS = (
    *(projection for domain in DOMAINS for projection in domain.projections),
    *(journal_of(stream) for stream in STREAMS if not stream.samples_per_subject),
)
ROUTES = (*(routes for domain in DOMAINS for routes in domain.routes), *system.MODULES)
