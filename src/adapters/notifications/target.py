"""One Apprise URL: a service, and any number of recipients there."""

import asyncio
import hmac
import logging
import re
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Literal

from pydantic import SecretStr

from ...core.errors import Failed
from . import mentions
from .receipts import Attempt, Receipts, track

SEND_SECONDS = 30

Tone = Literal["failure", "warning", "success"]

_NEXT_URL = re.compile(r"[\s,]+(?=[a-z][a-z0-9+.-]*://)", re.IGNORECASE)
_INSTEAD = {
    "http": "json:// in place of http:// (jsons:// for HTTPS), or form:// if it takes a form",
    "https": "jsons:// in place of https:// (json:// for HTTP), or forms:// (form://) if it takes "
    "a form",
}


class Target:
    def __init__(self, place: int, url: str, secret: str = "") -> None:
        """`secret` keys the digests that stand for the URL and its recipients in the log."""
        import apprise  # slow to load, and many servers never need it

        logger = logging.getLogger("apprise")
        logger.propagate = False  # it quotes parts of URLs
        logger.setLevel(logging.DEBUG)  # where it says what a service answered
        # With either of these on, it sends from a pool whose threads hold up the process's exit.
        asset = apprise.AppriseAsset(async_mode=False, service_timeout=0)
        self._apprise: Any = apprise.Apprise(asset=asset)
        scheme = url.partition("://")[0].lower()
        if not self._apprise.add(url):
            advice = f". For a webhook, write {_INSTEAD[scheme]}" if scheme in _INSTEAD else ""
            raise ValueError(f"Apprise cannot use URL number {place}{advice}")
        for service in self._apprise:
            if "rto=" not in url:  # its own 4 s would have a slow service get each message again
                service.socket_read_timeout = SEND_SECONDS
            if "overflow=" not in url:  # or a service would refuse a message that is too long
                service.overflow_mode = apprise.OverflowMode.TRUNCATE
            track(service)
        self._secret = secret.encode()
        self.name = f"{place}:{scheme}"
        self.digest = self._digest(url)
        """Changes with the URL, as the name does not."""

    @classmethod
    def all(cls, urls: SecretStr | None, secret: str = "") -> list["Target"]:
        """Split at the commas between URLs, not at those within one, as between recipients."""
        parts = _NEXT_URL.split(urls.get_secret_value().strip(", \n")) if urls else []
        return [cls(place, url, secret) for place, url in enumerate(parts, 1)]

    async def send(
        self,
        title: str,
        body: str,
        tone: Tone,
        receipts: Receipts | None = None,
        patience: float = SEND_SECONDS + 5,
    ) -> None:
        """Send to the recipients that `receipts` has not settled. Raises `Failed` unless all do.

        Each has `patience`: by default, enough for Apprise to time out and go on to the next.
        It runs on a thread of its own, so one that hangs holds up neither other work nor our exit.
        """
        attempt = Attempt(receipts or Receipts(), self._digest)
        body = mentions.defuse(body, self._apprise[0].service_name)
        ended: Future[None] = Future()
        ended.set_running_or_notify_cancel()

        def notify() -> None:
            with suppress(Exception):  # its text could quote the URL
                attempt.run(self._apprise, title=title, body=body, notify_type=tone)
            ended.set_result(None)

        threading.Thread(target=notify, name=f"alert to {self.name}", daemon=True).start()
        ending = asyncio.wrap_future(ended)
        try:
            while not ending.done():
                if (left := attempt.moved_at + patience - time.monotonic()) <= 0:
                    raise Failed("TIMEOUT", f"No answer came within {patience:g} s")
                await asyncio.wait([ending], timeout=left)
        finally:
            attempt.abandoned = True
            ending.cancel()
        if failure := attempt.failure():
            raise failure

    def _digest(self, text: str) -> str:
        return hmac.digest(self._secret, f"alert {text}".encode(), "sha256").hex()[:12]
