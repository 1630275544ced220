"""Settings, from the environment or a `.env` file. docs/configuration.md describes each."""

import json
import re
import shlex
from datetime import timedelta
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from platformdirs import user_data_path
from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    DirectoryPath,
    Field,
    FilePath,
    SecretStr,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from ..adapters.notifications import Target
from ..core.log.inputs import AS_LOWER, explain
from ..core.log.sealing import Sealer
from ..events.jobs import MAX_SLOT, Role
from ..events.signals.values import FeatureProfile
from .errors import CannotRun

_STATUS_TOKEN = "BOT_STATUS_HTTP_TOKEN"  # for which empty means no authentication
_DAY_MS = 86_400_000
_PRIVATE = "127.0.0.0/8,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,::1,fc00::/7"


def _networks(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return tuple(
        ip_network(part.strip(), strict=False) for part in value.split(",") if part.strip()
    )


def _json(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError('must be JSON, such as {"name": 2}') from None


def _address(text: str) -> tuple[str, str]:
    host, colon, port = text.strip().rpartition(":")
    if not (colon and host):
        raise ValueError("must look like 0.0.0.0:8090")
    return host.strip("[]"), port


def _words(value: Any) -> Any:
    return (shlex.split(value) or None) if isinstance(value, str) else value


def _ports(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    ends = re.fullmatch(r"\s*(\d{1,5})\s*-\s*(\d{1,5})\s*", value)
    first, last = map(int, ends.groups()) if ends else (0, 0)
    if not 0 < first + first % 2 < last <= 65535:
        raise ValueError("must look like 30100-30199, and hold an even port and the one after it")
    return first, last


def _password(password: SecretStr) -> SecretStr:
    if not 8 <= len(password) <= 1024:
        raise ValueError("must have 8 to 1024 characters")
    return password


def _sealing_key(key: SecretStr) -> SecretStr:
    Sealer(key.get_secret_value())
    return key


def _token(token: SecretStr) -> SecretStr:
    text = token.get_secret_value()
    if text != text.strip() or not text.isprintable():
        raise ValueError("must be printable, with no space at either end")
    return token


def _nats_urls(urls: SecretStr) -> SecretStr:
    for url in urls.get_secret_value().split(","):
        _check_url(url.strip(), "nats", "tls")
    return urls


def _database_url(url: SecretStr) -> SecretStr:
    text = url.get_secret_value()
    if not text.startswith(("postgresql://", "postgres://", "postgresql+asyncpg://")):
        raise ValueError("must be a URL that starts with postgresql://")
    if urlsplit(text).hostname and "," not in urlsplit(text).netloc:
        _check_url(text, urlsplit(text).scheme)
    return url


def _http_url(url: str) -> str:
    _check_url(url, "https", "http", example="https://host/path")
    return url


def _secret_http_url(url: SecretStr) -> SecretStr:
    _http_url(url.get_secret_value())
    return url


def _pem_key(text: str) -> str:
    """The key itself, or the path of its file."""
    from ..adapters.identity import PublicKey  # slow to import, for subcommands that never need it

    if "-----BEGIN" not in text:
        try:
            text = Path(text).read_text()
        except (OSError, ValueError):
            raise ValueError("must be a public key in PEM form, or the path of one") from None
    PublicKey(text)
    return text


def _alert_urls(urls: SecretStr) -> SecretStr:
    Target.all(urls)
    return urls


def _check_url(url: str, *schemes: str, example: str = "") -> None:
    try:
        parts = urlsplit(url)
        fits = parts.scheme in schemes and parts.hostname and parts.port != 0
    except ValueError:  # its message would quote the URL, password and all
        fits = False
    if not fits:
        raise ValueError(f"must look like {example or schemes[0] + '://user:password@host:port'}")


Networks = Annotated[tuple[IPv4Network | IPv6Network, ...], NoDecode, BeforeValidator(_networks)]
HttpUrl = Annotated[str, AfterValidator(_http_url)]
PemKey = Annotated[str, AfterValidator(_pem_key)]
Port = Annotated[int, Field(ge=0, le=65535)]
Address = Annotated[tuple[str, Port], NoDecode, BeforeValidator(_address)]
Slots = Annotated[
    dict[Role, Annotated[int, Field(ge=0, le=MAX_SLOT)]], NoDecode, BeforeValidator(_json)
]
Tunnels = Annotated[
    dict[Role, Annotated[int, Field(ge=1, le=65535)]], NoDecode, BeforeValidator(_json)
]
Token = Annotated[SecretStr, AfterValidator(_token)]


class Settings(BaseSettings):
    """A field's variable is BOTPLANE_ and its name, unless a contract gives it another."""

    model_config = SettingsConfigDict(
        env_prefix="BOTPLANE_",
        env_file=".env",
        env_file_encoding="utf-8-sig",
        extra="ignore",
        frozen=True,
        allow_inf_nan=False,
    )

    data_dir: Path = Field(default_factory=lambda: user_data_path("botplane"))
    host: str = "127.0.0.1"
    port: Port = 8000
    nats_port: Port = 4222
    nats_url: Annotated[SecretStr, AfterValidator(_nats_urls)] | None = None
    nats_creds: FilePath | None = None
    nats_tls_ca: FilePath | None = None
    nats_tls_cert: FilePath | None = None
    nats_tls_key: FilePath | None = None
    stream_replicas: int | None = Field(None, ge=1, le=5)
    database_url: Annotated[SecretStr, AfterValidator(_database_url)] | None = None
    sync_interval: str = Field("always", pattern=r"^(always|[1-9]\d{0,5}(ms|s|m))$")

    storage_bytes_per_day: ByteSize = Field(ByteSize(10**9), ge=0)
    storage_burst_bytes: ByteSize = Field(ByteSize(10**8), ge=2 * 2**20)

    retention_days: float | None = Field(None, gt=0, le=36_500)

    max_bots: int = Field(1_000_000, ge=1)

    stale_after_seconds: float = Field(300, ge=0.1, le=10**8)
    alert_urls: Annotated[SecretStr, AfterValidator(_alert_urls)] | None = None
    alert_group_seconds: float = Field(10, ge=0, le=3600)
    alert_remind_seconds: float = Field(1800, ge=0.1, le=10**8)
    deadman_url: Annotated[SecretStr, AfterValidator(_secret_http_url)] | None = None
    deadman_seconds: float = Field(60, ge=0.1, le=86_400)
    stop_grace_seconds: float = Field(30, ge=0, le=86_400)
    demo: bool = False

    secret_key: Annotated[SecretStr, AfterValidator(_sealing_key)] | None = None
    admin_token: Token | None = Field(None, alias="ADMIN_TOKEN")
    admin_password: Annotated[SecretStr, AfterValidator(_password)] | None = None
    ingest_token: Token | None = None
    auth_mode: Annotated[Literal["psk", "jwt", "none"], AS_LOWER] = Field("psk", alias="AUTH_MODE")
    auth_token_submit: Token | None = Field(None, alias="AUTH_TOKEN_SUBMIT")
    auth_token_read: Token | None = Field(None, alias="AUTH_TOKEN_READ")
    auth_token_admin: Token | None = Field(None, alias="AUTH_TOKEN_ADMIN")
    auth_jwt_jwks_url: HttpUrl | None = Field(None, alias="AUTH_JWT_JWKS_URL")
    auth_jwt_public_key: PemKey | None = Field(None, alias="AUTH_JWT_PUBLIC_KEY")
    auth_jwt_issuer: str | None = Field(None, alias="AUTH_JWT_ISSUER")
    auth_jwt_audience: str | None = Field(None, alias="AUTH_JWT_AUDIENCE")
    auth_jwt_scope_claim: str = Field("scope", alias="AUTH_JWT_SCOPE_CLAIM")
    internal_networks: Networks = _networks(_PRIVATE)
    trusted_proxies: Networks = ()

    rate_limit_enabled: bool = Field(True, alias="RATE_LIMIT_ENABLED")
    rate_limit_per_min: float = Field(60, ge=0.001, alias="RATE_LIMIT_PER_MIN")
    rate_limit_burst: int = Field(120, ge=1, alias="RATE_LIMIT_BURST")
    retry_max: int = Field(5, ge=0, le=1000, alias="RETRY_MAX")
    retry_base_delay_ms: int = Field(2000, ge=0, le=_DAY_MS, alias="RETRY_BASE_DELAY_MS")
    retry_max_delay_ms: int = Field(30_000, ge=0, le=_DAY_MS, alias="RETRY_MAX_DELAY_MS")
    signal_max_age_seconds: float | None = Field(None, gt=0)
    signal_max_drift_bps: float | None = Field(None, gt=0)
    hyperliquid_base_url: HttpUrl = Field(
        "https://api.hyperliquid.xyz", alias="HYPERLIQUID_BASE_URL"
    )
    feature_profile: Annotated[FeatureProfile, AS_LOWER] = Field(
        "trend_follow_v1", alias="FEATURE_PROFILE"
    )
    baseline_model: bool = False
    model_concurrency: int = Field(16, ge=1, le=1000)
    prompt_dir: DirectoryPath | None = None
    chatgpt_base_url: HttpUrl | None = None
    gemini_base_url: HttpUrl | None = None
    claude_base_url: HttpUrl | None = None
    deepseek_base_url: HttpUrl | None = None

    worker_slots: Slots = {}
    keepalive_seconds: float = Field(15, ge=0.05, le=3600)
    status_token: Token | None = Field(None, alias=_STATUS_TOKEN)
    status_listen: Annotated[Address | None, NoDecode] = Field(None, alias="BOT_STATUS_HTTP_LISTEN")
    status_snapshot_rps: float = Field(2, ge=0, alias="BOT_STATUS_HTTP_SNAPSHOT_RPS")
    status_snapshot_burst: float = Field(4, ge=0, alias="BOT_STATUS_HTTP_SNAPSHOT_BURST")
    status_streams_per_address: int = Field(2, ge=0, alias="BOT_STATUS_HTTP_MAX_SSE_PER_IP")

    url: HttpUrl | None = None
    public_url: HttpUrl | None = None
    orchestrator: Annotated[Literal["local", "kubernetes"], AS_LOWER] = "local"
    local_command: Annotated[tuple[str, ...] | None, NoDecode, BeforeValidator(_words)] = None
    k8s_namespace: str = Field("default", pattern=r"^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$")
    k8s_image: str | None = None
    k8s_node_host: str = "localhost"
    k8s_nodeport_range: Annotated[tuple[int, int], NoDecode, BeforeValidator(_ports)] = (
        30100,
        30199,
    )

    ssh_check_seconds: float = Field(30, ge=0.1, le=86_400)
    ssh_tunnels: Tunnels = {"vnc": 3000, "gateway": 8080}
    ssh_pod_port: int = Field(22, ge=1, le=65535)
    ssh_audit_retention_days: int = Field(90, ge=1, le=36_500)

    log_level: Annotated[Literal["debug", "info", "warning", "error"], AS_LOWER] = "info"
    log_format: Annotated[Literal["auto", "json", "console"], AS_LOWER] = "auto"

    @model_validator(mode="before")
    @classmethod
    def _empty_is_unset(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value for name, value in given.items() if value != "" or name == _STATUS_TOKEN
        }

    @model_validator(mode="after")
    def _complete(self) -> "Settings":
        if self.auth_mode == "jwt" and bool(self.auth_jwt_jwks_url) == bool(
            self.auth_jwt_public_key
        ):
            raise ValueError(
                "AUTH_MODE: jwt needs one of AUTH_JWT_JWKS_URL and AUTH_JWT_PUBLIC_KEY"
            )
        if self.orchestrator == "kubernetes" and not self.k8s_image:
            raise ValueError(
                "BOTPLANE_K8S_IMAGE: the kubernetes orchestrator needs an image to run"
            )
        return self

    @classmethod
    def load(cls, **flags: Any) -> "Settings":
        """Flags that are not None win over the environment."""
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            problems = explain(error).problems
            named = [
                f"{cls.variable(str(p.path[0]))}: {p.message}" if p.path else p.message
                for p in problems
            ]
            raise CannotRun("; ".join(named)) from None
        except (OSError, UnicodeError) as error:
            raise CannotRun(f"Cannot read .env: {error}") from None

    @property
    def relaxed_sync(self) -> timedelta | None:
        if not (parts := re.fullmatch(r"(\d+)(\D+)", self.sync_interval)):
            return None
        return timedelta(seconds=int(parts[1]) * {"ms": 0.001, "s": 1, "m": 60}[parts[2]])

    @classmethod
    def variable(cls, field: str) -> str:
        if field not in cls.model_fields:
            return field
        return cls.model_fields[field].alias or f"BOTPLANE_{field.upper()}"


def reveal(secret: SecretStr | None) -> str:
    return secret.get_secret_value() if secret else ""
