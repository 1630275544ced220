"""Requests to the exchange's /info, each bounded in time and size and paid for in advance."""

import asyncio
import math
from typing import Any

import httpx

from ...core.errors import Failed
from ..retry_after import seconds_in
from .budget import Budget, Charge
from .cache import Cache
from .clock import Clock
from .errors import provider_error, rate_limited

MAX_REPLY_BYTES = 1024 * 1024
DEFAULT_PAUSE = 10.0
MAX_PAUSE = 300.0


class Client:
    def __init__(self, base_url: str, clock: Clock, timeout: float) -> None:
        self.budget = Budget(clock.steady, timeout)
        self._url = base_url.strip().rstrip("/").removesuffix("/info") + "/info"
        self._clock = clock
        self._timeout = timeout
        self._opening: Cache[httpx.AsyncClient] = Cache(clock.steady)
        self._http: httpx.AsyncClient | None = None

    async def ask(self, charge: Charge, **fields: Any) -> bytes:
        """Make the request that `charge` paid for."""
        try:
            async with asyncio.timeout(self._timeout):
                return await self._post({"type": charge.kind, **fields})
        except Failed:
            raise
        except TimeoutError:
            raise provider_error(f"The exchange did not answer in {self._timeout:g} s") from None
        except Exception as error:  # a bad address or proxy setting is not always an HTTPError
            if isinstance(error, httpx.ConnectError):
                self.budget.refund(charge)
            raise provider_error(f"The exchange is unreachable ({type(error).__name__})") from None
        finally:
            self.budget.settle(charge)

    async def close(self) -> None:
        await self._opening.close()
        if self._http:
            await self._http.aclose()

    async def _open(self) -> tuple[httpx.AsyncClient, float]:
        self._http = await asyncio.to_thread(  # it imports its transport and loads certificates
            httpx.AsyncClient,
            headers={"Accept-Encoding": "identity"},  # so that the size read is the size held
            limits=httpx.Limits(max_connections=32, max_keepalive_connections=32),
            timeout=None,
        )
        return self._http, math.inf

    async def _post(self, body: dict[str, Any]) -> bytes:
        http = await self._opening.get("http", self._open).value()
        async with http.stream("POST", self._url, json=body) as response:
            if response.status_code == 429:
                pause = read_pause(response.headers.get("Retry-After", ""), self._clock.wall())
                self.budget.pause(pause)
                raise rate_limited(pause)
            if response.status_code != 200:
                raise provider_error(f"The exchange answered {response.status_code}")
            reply = bytearray()
            async for chunk in response.aiter_raw():
                reply += chunk
                if len(reply) > MAX_REPLY_BYTES:
                    raise provider_error("The exchange's reply is too large")
            return bytes(reply)


def read_pause(retry_after: str, now: float) -> float:
    """The seconds that a Retry-After header asks for, within reason."""
    seconds = seconds_in(retry_after, now)
    return min(seconds, MAX_PAUSE) if seconds >= 0 else DEFAULT_PAUSE
