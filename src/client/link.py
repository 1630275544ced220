"""Single, bounded attempts to reach botplane. Each fails as `Unavailable` or `Refused`."""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote, urlencode

import aiohttp
from yarl import URL

from ..core.errors import LogUnavailable, printable
from .config import Config, Credential
from .errors import BotplaneError, Refused, Unavailable

if TYPE_CHECKING:
    from ..core.log.connection import Connection

TIMEOUT = 5.0
PING_SECONDS = 10.0
MAX_RETRY_AFTER = 60

_NOBODY = Credential("", "")
_LACKS_SHARED_SCOPE = re.compile("Required scope: (heartbeat|commands)")

T = TypeVar("T")


class Link:
    def __init__(self, config: Config) -> None:
        self.config = config
        self._session: aiohttp.ClientSession | None = None
        self._nats: Connection | None = None
        self._connecting = asyncio.Lock()
        self._beyond_key: set[str] = set()
        """The paths for which the key lacks the scope."""

    async def close(self) -> None:
        if self._session:
            await self._session.close()
        if self._nats:
            await self._nats.close()

    async def get(
        self, path: str, credential: Credential, seconds: float = TIMEOUT, **query: Any
    ) -> Any:
        return await self._call("GET", self._url(path, query), credential, seconds)

    async def send(
        self,
        method: str,
        path: str,
        credential: Credential,
        body: bytes,
        *,
        headers: Mapping[str, str] | None = None,
        never_late: bool = False,
    ) -> Any:
        """With `never_late` the body goes only once the server has asked for it. Otherwise a
        frozen server would find it in its socket on waking, long after we gave up."""
        headers = {"Content-Type": "application/json", **(headers or {})}
        return await self._call(
            method, self._url(path), credential, TIMEOUT, headers, data=body, expect100=never_late
        )

    async def for_signals(
        self, lens: Credential, attempt: Callable[[str, Credential], Awaitable[T]]
    ) -> T:
        """`attempt` is handed the routes' prefix, and the lens token or else the bot's key."""
        if lens.token or not self.config.api_key:
            return await attempt("/api/v1", lens)
        try:
            return await attempt("/api/v1/bot", self.config.for_data)
        except Refused as refusal:
            if refusal.status not in (403, 404):
                raise
            try:
                return await attempt("/api/v1", lens)  # AUTH_MODE may ask for no token
            except Refused:
                need = f"It needs the scope signals, since {lens.variable} is not set"
                raise Refused(f"{refusal}. {need}", refusal.status) from None

    async def server_time(self) -> datetime:
        """botplane's clock, which the readiness probe tells whether it is ready or not."""
        with _reaching(TIMEOUT):
            async with (
                asyncio.timeout(TIMEOUT),
                self._http.get(self._url("/api/v1/ready"), allow_redirects=False) as response,
            ):
                answer = _parsed(await response.read())
        try:
            return datetime.fromisoformat(answer["timestamp"])
        except (KeyError, TypeError, ValueError):
            if isinstance(failure := _failure(response.status, answer, _NOBODY), Unavailable):
                raise failure from None
            return datetime.now(UTC)  # a proxy hides the probe

    @asynccontextmanager
    async def socket(
        self, path: str, credential: Credential, **query: Any
    ) -> AsyncIterator[AsyncIterator[Any]]:
        """Yields a WebSocket's messages, until it closes or stops answering pings."""
        with _reaching(TIMEOUT):
            try:
                async with asyncio.timeout(TIMEOUT):
                    socket = await self._http.ws_connect(
                        self._url(path, query),
                        headers=_bearing(credential),
                        heartbeat=PING_SECONDS,
                        timeout=aiohttp.ClientWSTimeout(ws_close=0.5),
                    )
            except aiohttp.WSServerHandshakeError as error:
                raise _failure(error.status, None, credential) from None
            async with socket:
                yield (m.json() async for m in socket if m.type is aiohttp.WSMsgType.TEXT)

    async def publish(self, subject: str, body: bytes) -> None:
        from ..core.log.connection import Connection  # slow to import, and most bots use HTTP

        try:
            async with self._connecting:
                if self._nats is None or self._nats.client.is_closed:
                    self._nats = await Connection.open([self.config.nats_url], any_version=True)
            await self._nats.request(subject, body)
        except LogUnavailable as error:
            if "authorization" in error.reason.lower():
                raise Refused("NATS refused the password in BOT_NATS_URL", 401) from None
            raise Unavailable(f"NATS: {error.reason}") from None

    @property
    def _http(self) -> aiohttp.ClientSession:
        if self._session is None:
            self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout())
        return self._session

    def _url(self, path: str, query: Mapping[str, Any] | None = None) -> URL:
        if not self.config.url:
            raise Refused("BOTPLANE_URL is not set, and NATS does not carry this", 400)
        given = {name: value for name, value in (query or {}).items() if value is not None}
        base = str(URL(self.config.url)).rstrip("/")
        return URL(f"{base}{path}?{urlencode(given, quote_via=quote)}".rstrip("?"), encoded=True)

    async def _call(
        self, method: str, url: URL, credential: Credential, *how: Any, **options: Any
    ) -> Any:
        """Heartbeats and commands that the key has no scope for go by the ingest token."""
        if credential == self.config.for_data and self.config.ingest_token:
            try:
                if url.path not in self._beyond_key:
                    return await self._request(method, url, credential, *how, **options)
            except Refused as refusal:
                if not _LACKS_SHARED_SCOPE.search(str(refusal)):
                    raise
                if not url.path.endswith("/ack"):  # each has a path of its own
                    self._beyond_key.add(url.path)
            credential = self.config.for_reports
        return await self._request(method, url, credential, *how, **options)

    async def _request(
        self,
        method: str,
        url: URL,
        credential: Credential,
        seconds: float,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> Any:
        options |= {"headers": {**_bearing(credential), **(headers or {})}}
        with _reaching(seconds):
            async with (
                asyncio.timeout(seconds),
                self._http.request(method, url, allow_redirects=False, **options) as response,
            ):
                answer = _parsed(await response.read())
        if response.status >= 300:
            wait = response.headers.get("Retry-After", "")
            raise _failure(response.status, answer, credential, wait)
        if not isinstance(answer, dict | list):
            raise Unavailable("the answer is not botplane's")
        return answer


@contextmanager
def _reaching(seconds: float) -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise Unavailable(f"no answer within {seconds:g} s") from None
    except (aiohttp.ClientError, OSError) as error:
        raise Unavailable(str(error) or type(error).__name__) from None


def _bearing(credential: Credential) -> dict[str, str]:
    return {"Authorization": f"Bearer {credential.token}"} if credential.token else {}


def _parsed(body: bytes) -> Any:
    try:
        return json.loads(body)
    except ValueError:
        return None


def _failure(status: int, answer: Any, credential: Credential, wait: str = "") -> BotplaneError:
    reason = f"HTTP {status}"
    match answer:
        case (
            {"error": {"message": str(text)}}
            | {"error": str(text)}
            | {"detail": str(text)}
            | {"message": str(text)}
        ):
            reason += f": {printable(text[:300])}"
    if status >= 500 or status in (408, 429):
        return Unavailable(reason, min(int(wait), MAX_RETRY_AFTER) if wait.isdecimal() else 0)
    if status in (401, 403):
        fault = "was refused" if credential.token else "is not set"
        return Refused(f"{credential.variable} {fault} ({reason})", status)
    return Refused(f"botplane refused it ({reason})", status)
