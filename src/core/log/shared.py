"""Small values that processes share: saved positions, leases and rate counters.

None is a fact, and none is backed up. Losing one means reading again, a change of holder, or a
fresh allowance.
"""

from dataclasses import replace
from typing import Any

from .events import Event, Recorded, own_stream, token
from .log import Log


class SharedValue(Event, name="shelved"):
    value: Any


SHARED = replace(
    own_stream("shelf", "Saved positions, leases and rate counters", [SharedValue]),
    samples_per_subject=1,
    keeps_seconds=86_400,
    internal=True,
)


def shared_subject(kind: str, name: str) -> str:
    return f"botplane.shelf.{kind}.{token(name)}"


class SharedValues:
    """The state of a subject is its latest value, so a rule can change one without a race."""

    stream = SHARED

    def __init__(self, log: Log) -> None:
        self._log = log

    async def load(self, subject: str) -> tuple[Recorded[Any] | None, int]:
        message = await self._log.last_on(SHARED, subject)
        return (SHARED.read(message), message.seq) if message else (None, 0)

    async def get(self, subject: str) -> Any:
        found, _ = await self.load(subject)
        return found.event.value if found else None

    async def put(self, subject: str, value: Any) -> None:
        await self._log.publish(subject, SharedValue(value=value).encode())


class SavedPosition:
    """Where a consumer with no tables left off."""

    def __init__(self, log: Log, name: str, *, origin: str) -> None:
        self._shared = SharedValues(log)
        self._subject = shared_subject("bookmark", name)
        self._origin = origin

    async def load(self) -> int:
        """The saved position, or 0 if none was saved for this origin."""
        origin, position = await self._shared.get(self._subject) or (None, 0)
        return int(position) if origin == self._origin else 0

    async def save(self, position: int) -> None:
        await self._shared.put(self._subject, [self._origin, position])
