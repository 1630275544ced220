"""The losses that botplane has accepted by itself."""

from datetime import datetime

from ...core.log.events import Event, Recorded
from ...core.log.log import Log
from ...core.projecting.memory import Follower
from ...events.integrity import INTEGRITY, LossAccepted


class UnaidedAcceptances(Follower):
    stream = INTEGRITY

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self.latest: dict[str, tuple[LossAccepted, datetime]] = {}
        """By the stream that had the loss."""

    def note(self, recorded: Recorded[Event]) -> None:
        if isinstance(event := recorded.event, LossAccepted) and event.unaided:
            self.latest[event.stream] = event, recorded.time

    def clear(self) -> None:
        self.latest.clear()
