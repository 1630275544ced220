"""The one HTTP request of a call.

The SDKs build the body and read a successful reply, and that is all. They are given neither the
key nor an error's text, so they cannot log one; and their headers, some of which they take from
the environment, are not sent.
"""

from collections.abc import Callable
from contextlib import aclosing
from contextvars import ContextVar
from dataclasses import dataclass, field

import httpx2

from ...core.errors import Failed
from .failures import failure, http_failure

MAX_REPLY_BYTES = 1024 * 1024
MAX_ERROR_BYTES = 64 * 1024
MAX_CONNECTIONS = 100

_JSON = {"content-type": "application/json"}
_HEADERS = _JSON | {
    "accept": "application/json",
    "accept-encoding": "identity",
    "user-agent": "botplane",
}


@dataclass(repr=False)
class Exchange:
    """What passed in one call. A reply that is there beforehand is given with no request made."""

    key: str
    sent: bytes | None = None
    reply: bytes | None = None
    failed: Failed | None = field(default=None, init=False)


EXCHANGE: ContextVar[Exchange] = ContextVar("exchange")


class Wire(httpx2.AsyncBaseTransport):
    def __init__(self, base_url: str, credentials: Callable[[str], dict[str, str]]) -> None:
        self._credentials = credentials
        self._http = httpx2.AsyncClient(
            timeout=None,  # the caller holds one deadline over everything
            follow_redirects=False,
            trust_env=base_url.startswith("https:"),  # a proxy must not see a key in clear
            limits=httpx2.Limits(max_connections=MAX_CONNECTIONS, keepalive_expiry=30),
        )

    async def handle_async_request(self, request: httpx2.Request) -> httpx2.Response:
        exchange = EXCHANGE.get()
        try:
            if exchange.sent is not None:  # Gemini's SDK asks for the rest of an unfinished reply
                raise failure("TRUNCATED", "The reply was left unfinished")
            exchange.sent = await request.aread()
            if exchange.reply is None:
                exchange.reply = await self._post(request.url, exchange.sent, exchange.key)
        except Failed as failed:
            exchange.failed = failed
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".removesuffix(": ")
            exchange.failed = failure("PROVIDER_ERROR", f"No reply from the provider ({cause})")
        if exchange.failed:
            raise httpx2.TransportError(exchange.failed.code)
        return httpx2.Response(200, headers=_JSON, content=exchange.reply)

    async def aclose(self) -> None:
        await self._http.aclose()

    async def _post(self, url: httpx2.URL, body: bytes, key: str) -> bytes:
        headers = _HEADERS | self._credentials(key)
        request = httpx2.Request("POST", url, headers=headers, content=body)
        reply = bytearray()
        async with aclosing(await self._http.send(request, stream=True)) as response:
            limit = MAX_REPLY_BYTES if response.is_success else MAX_ERROR_BYTES
            async for chunk in response.aiter_raw():
                reply += chunk
                if len(reply) > limit:
                    break
        if not response.is_success:
            raise http_failure(response.status_code, response.headers, bytes(reply[:limit]))
        if len(reply) > limit:
            raise failure("MALFORMED_REPLY", "The reply is larger than 1 MiB")
        if not reply.strip():
            raise failure("EMPTY_REPLY", "The reply has no body")
        return bytes(reply)
