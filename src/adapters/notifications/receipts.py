"""Which recipients of a target have a message, so that a retry goes to the others alone.

Apprise's services ask `is_delivered` before each recipient, and call `mark_delivered` after it.
Its own answers last for one call. Ours last for as long as the alert does.
"""

import logging
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ...core.errors import Failed
from .refusals import UNEXPLAINED, Refusal, refusal_in

_attempt: ContextVar["Attempt"] = ContextVar("attempt")


@dataclass
class Receipts:
    settled: set[str] = field(default_factory=set)
    """Digests of the recipients that have the message, or have refused it for good."""
    reached: bool = False
    """Whether any took it in this attempt."""


class Attempt:
    """One try at a message. It runs on a thread, where Apprise calls it back."""

    def __init__(self, receipts: Receipts, digest: Callable[[str], str]) -> None:
        self.moved_at = time.monotonic()
        self.abandoned = False
        """Once set, no further recipient is tried: nobody would record that it has the message."""
        self._receipts = receipts
        self._digest = digest
        self._finished = False
        self._refusals: dict[str, Refusal] = {}
        self._piece = 0
        self._recipient = ""

    def run(self, apprise: Any, **message: Any) -> None:
        """Some services stop at a refusal, so after one there is another round, without it."""
        _attempt.set(self)
        settled = self._receipts.settled
        while not self._finished:
            self._piece, self._recipient = 0, ""
            taken = apprise.notify(
                **message, body_format="text", log_callback=self._hear, log_level=logging.DEBUG
            )
            self._finished = bool(taken)
            refused = {who for who, why in self._refusals.items() if why.permanent} - settled
            settled |= refused
            if not refused or not self._refusals.keys() <= settled:
                return

    def failure(self) -> Failed | None:
        refusals = [why for why in self._refusals.values() if why.permanent or not self._finished]
        if self._finished and not refusals:
            return None
        reason = "; ".join(dict.fromkeys(why.reason for why in refusals or [UNEXPLAINED]))
        others = ". Other recipients took it" if self._receipts.reached else ""
        return Failed("NOT_TAKEN", reason + others, permanent=self._finished)

    def is_delivered(self, key: object, per_message: bool = False) -> bool:
        self._piece += _is_piece(key)
        self._recipient, self.moved_at = self._name(key, per_message), time.monotonic()
        return self.abandoned or self._recipient in self._receipts.settled

    def mark_delivered(self, key: object, per_message: bool = False) -> None:
        if self.abandoned:  # it would mark those that it skipped
            return
        self._receipts.settled.add(recipient := self._name(key, per_message))
        self._refusals.pop(recipient, None)
        self._receipts.reached |= not _is_piece(key)

    def _name(self, key: object, per_message: bool) -> str:
        return self._digest(f"{0 if per_message else self._piece} {_is_piece(key) or key!r}")

    def _hear(self, entry: Any, _service: object) -> None:
        """What Apprise logs is about the recipient that it last asked about."""
        if self._recipient in self._receipts.settled:
            return
        if refusal := refusal_in(entry.level, entry.message):
            self._refusals[self._recipient] = refusal
        elif entry.level not in ("DEBUG", "INFO"):
            self._refusals.setdefault(self._recipient, UNEXPLAINED)


def track(service: Any) -> None:
    service.retry = 0  # retries are ours, and are recorded
    service.is_delivered = lambda *args, **named: _attempt.get().is_delivered(*args, **named)
    service.mark_delivered = lambda *args, **named: _attempt.get().mark_delivered(*args, **named)
    if service.service_name == "E-Mail":
        _track_copies()


@cache
def _track_copies() -> None:
    """Apprise puts cc and bcc in one envelope with `to`, and fails all if any one is refused."""
    from apprise.plugins.email import base, smtp

    class OneAtATime(smtp.AppriseSMTPController):
        def sendmail(self, from_addr: str, to_addrs: list[str], message: str) -> bool:
            attempt, taken = _attempt.get(), True
            for address in to_addrs:
                if attempt.is_delivered(("envelope", address)):
                    continue
                if super().sendmail(from_addr, [address], message):
                    attempt.mark_delivered(("envelope", address))
                else:
                    taken = False
            return taken

    vars(base)["AppriseSMTPController"] = OneAtATime


def _is_piece(key: object) -> bool:
    """Before its recipients, Apprise asks about each piece of a message, by a bare object."""
    return type(key) is object
