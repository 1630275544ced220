"""Small values that processes share: bookmarks, leases and rate counters.

None is a fact, and none is backed up. Losing one means reading again, a change of holder, or a
fresh allowance.
"""

from dataclasses import replace
from typing import Any

from .base import Event, Recorded, own_stream, token
from .log import Log


class Shelved(Event, name="shelved"):
    value: Any


SHELF = replace(
    own_stream("shelf", "Bookmarks, leases and rate counters", [Shelved]),
    samples_per_subject=1,
    keeps_seconds=86_400,
    internal=True,
)


def shelf_subject(kind: str, name: str) -> str:
    return f"botplane.shelf.{kind}.{token(name)}"


class Shelf:
    """The state of a subject is its latest value, so `Commands` can change one without a race."""

    stream = SHELF

    def __init__(self, log: Log) -> None:
        self._log = log

    async def load(self, subject: str) -> tuple[Recorded[Any] | None, int]:
        message = await self._log.last_on(SHELF, subject)
        return (SHELF.read(message), message.seq) if message else (None, 0)

    async def get(self, subject: str) -> Any:
        found, _ = await self.load(subject)
        return found.event.value if found else None

    async def put(self, subject: str, value: Any) -> None:
        await self._log.publish(subject, Shelved(value=value).encode())


class Bookmark:
    """Where a consumer with no tables left off."""

    def __init__(self, log: Log, name: str, *, origin: str) -> None:
        self._shelf = Shelf(log)
        self._subject = shelf_subject("bookmark", name)
        self._origin = origin

    async def load(self) -> int:
        """The saved position, or 0 if none was saved for this origin."""
        origin, position = await self._shelf.get(self._subject) or (None, 0)
        return int(position) if origin == self._origin else 0

    async def save(self, position: int) -> None:
        await self._shelf.put(self._subject, [self._origin, position])
