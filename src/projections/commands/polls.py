"""The polls that could not be served, as values that all processes share.

Each replaces the one before and lasts a day, so no amount of polling makes the log grow.
"""

from datetime import UTC, datetime, timedelta
from typing import Literal

from ...core.log.events import Recorded
from ...core.log.log import Log
from ...core.log.shared import SHARED, SharedValue, shared_subject
from ...core.projecting.memory import Follower

Poll = Literal["refused", "identified", "ambiguous"]
"""A bot with a key polled with the ingest token; a bot said who it is; a name had several bots."""

_LIFE = timedelta(seconds=SHARED.keeps_seconds)
LASTS: dict[Poll, timedelta] = {
    "refused": _LIFE,
    "ambiguous": _LIFE,
    # A bot may cease to say who it is. That must show before a command to it expires.
    "identified": timedelta(minutes=4),
}


def poll_subject(poll: Poll, name: str) -> str:
    """A bot's `refused` and `identified` replace each other."""
    return shared_subject("poll.name" if poll == "ambiguous" else "poll.bot", name)


class RecordedPolls(Follower):
    stream = SHARED
    only = "botplane.shelf.poll.>"

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self._latest: dict[str, tuple[Poll, datetime]] = {}
        """By subject, oldest first."""

    def when(self, poll: Poll, name: str) -> datetime | None:
        found, at = self._latest.get(poll_subject(poll, name), (None, None))
        return at if found == poll and at and datetime.now(UTC) - at < LASTS[poll] else None

    def any_ambiguous(self) -> bool:
        now = datetime.now(UTC)
        return any(poll == "ambiguous" and now - at < _LIFE for poll, at in self._latest.values())

    def note(self, recorded: Recorded[SharedValue]) -> None:
        self._latest.pop(recorded.subject, None)
        self._latest[recorded.subject] = recorded.event.value, recorded.time
        while recorded.time - self._latest[oldest := next(iter(self._latest))][1] > _LIFE:
            del self._latest[oldest]

    def clear(self) -> None:
        self._latest.clear()
