"""Sends messages through Apprise, which knows each service by its URL."""

import asyncio
import logging
import re
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Literal

from pydantic import SecretStr

from ..core.errors import Failed

SEND_SECONDS = 30

Tone = Literal["failure", "warning", "success"]

_STATUS = re.compile(r"error=(\d{3})\b")
_NEXT_URL = re.compile(r"[\s,]+(?=[a-z][a-z0-9+.-]*://)", re.IGNORECASE)


class Target:
    def __init__(self, place: int, url: str) -> None:
        import apprise  # slow to load, and many servers never need it

        logging.getLogger("apprise").propagate = False  # it quotes parts of URLs
        self._service: Any = apprise.Apprise()
        if not self._service.add(url):
            raise ValueError(f"Apprise cannot use URL number {place}")
        for service in self._service:
            if "rto=" not in url:  # its own 4 s would have a slow service get each message again
                service.socket_read_timeout = SEND_SECONDS
            if "overflow=" not in url:  # or a service would refuse a message that is too long
                service.overflow_mode = apprise.OverflowMode.TRUNCATE
        self.name = f"{place}:{url.partition('://')[0].lower()}"

    @classmethod
    def all(cls, urls: SecretStr | None) -> list["Target"]:
        """Split at the commas between URLs, not at those within one, as between recipients."""
        parts = _NEXT_URL.split(urls.get_secret_value().strip(", \n")) if urls else []
        return [cls(place, url) for place, url in enumerate(parts, 1)]

    async def send(self, title: str, body: str, tone: Tone) -> None:
        """On a thread of its own: one that hangs must hold up neither other work nor our exit."""
        outcome: Future[Any] = Future()
        outcome.set_running_or_notify_cancel()

        def notify() -> None:
            result = None
            with suppress(Exception):  # its text could quote the URL
                result = self._service.notify(body, title, notify_type=tone, body_format="text")
            outcome.set_result(result)

        threading.Thread(target=notify, name=f"alert to {self.name}", daemon=True).start()
        try:
            taken = await asyncio.wait_for(asyncio.wrap_future(outcome), SEND_SECONDS)
        except TimeoutError:
            raise Failed("TIMEOUT", f"No answer came within {SEND_SECONDS} s") from None
        if not taken:
            said = _STATUS.search(" ".join(map(str, taken.logs()))) if taken is not None else None
            if not said:
                raise Failed("NOT_TAKEN", "The service refused it, or could not be reached")
            for_good = said[1].startswith("4") and said[1] not in ("408", "429")
            raise Failed("NOT_TAKEN", f"The service answered {said[1]}", permanent=for_good)
