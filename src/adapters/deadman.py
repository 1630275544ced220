"""An outside service that raises the alarm when botplane stops fetching its URL."""

import asyncio

import httpx

from ..core.errors import Failed

_FETCH_SECONDS = 10


class DeadmanService:
    def __init__(self, url: str) -> None:
        self._url = url
        self._http = httpx.AsyncClient(
            timeout=None,
            follow_redirects=True,
            trust_env=url.lower().startswith("https:"),  # a proxy must not see the URL in clear
        )

    async def fetch(self) -> None:
        """Raises `Failed`, which never quotes the URL."""
        try:
            async with asyncio.timeout(_FETCH_SECONDS), self._http.stream("GET", self._url) as got:
                if not got.is_success:
                    raise Failed("NOT_TAKEN", f"The service answered {got.status_code}")
        except TimeoutError:
            raise Failed("TIMEOUT", f"No answer came within {_FETCH_SECONDS} s") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise Failed("NOT_TAKEN", f"It could not be reached ({type(error).__name__})") from None

    async def close(self) -> None:
        await self._http.aclose()
