"""Where botplane is, and what the bot presents to it."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlsplit

from ..core.scrubbing import secrets_in


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def _switch(name: str) -> bool:
    """On unless it is turned off."""
    word = _variable(name).lower()
    if word in ("false", "0", "no", "off"):
        return False
    if word in ("", "true", "1", "yes", "on"):
        return True
    raise ValueError(f"{name} must be true or false")


class Credential(NamedTuple):
    variable: str
    token: str


@dataclass(frozen=True, kw_only=True, repr=False)
class Config:
    """Whatever is left out comes from the environment."""

    url: str = field(default_factory=lambda: _variable("BOTPLANE_URL"))
    nats_url: str = field(default_factory=lambda: _variable("BOT_NATS_URL"))
    api_key: str = field(default_factory=lambda: _variable("BOTPLANE_API_KEY"))
    ingest_token: str = field(default_factory=lambda: _variable("BOTPLANE_INGEST_TOKEN"))
    submit_token: str = field(default_factory=lambda: _variable("AUTH_TOKEN_SUBMIT"))
    read_token: str = field(default_factory=lambda: _variable("AUTH_TOKEN_READ"))
    send_messages: bool = field(default_factory=lambda: _switch("BOTPLANE_SEND_MESSAGES"))

    def __post_init__(self) -> None:
        if not (self.url or self.nats_url):
            raise ValueError(
                'BOTPLANE_URL is not set: run eval "$(botplane credentials --env)" first'
            )
        if self.url and (not _is_url(self.url, "http", "https") or "@" in self.url):
            raise ValueError("BOTPLANE_URL must look like http://host:8000")
        if self.nats_url and not _is_url(self.nats_url, "nats", "tls"):
            raise ValueError("BOT_NATS_URL must look like nats://bot:password@host:4222")
        for variable, token in (self.for_data, self.for_reports, self.to_submit, self.to_read):
            if not token.isprintable():
                raise ValueError(f"{variable} must be printable")
        if not isinstance(self.send_messages, bool):
            raise ValueError("send_messages: must be True or False")

    @property
    def secrets(self) -> set[str]:
        tokens = {self.api_key, self.ingest_token, self.submit_token, self.read_token}
        return (tokens - {""}) | secrets_in({"BOT_NATS_URL": self.nats_url})

    @property
    def for_itself(self) -> Credential:
        """For heartbeats and commands."""
        return self.for_data if self.api_key else self.for_reports

    @property
    def for_data(self) -> Credential:
        return Credential("BOTPLANE_API_KEY", self.api_key)

    @property
    def for_reports(self) -> Credential:
        return Credential("BOTPLANE_INGEST_TOKEN", self.ingest_token)

    @property
    def to_submit(self) -> Credential:
        return Credential("AUTH_TOKEN_SUBMIT", self.submit_token)

    @property
    def to_read(self) -> Credential:
        return Credential("AUTH_TOKEN_READ", self.read_token)


def _is_url(url: str, *schemes: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
