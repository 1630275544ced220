"""The dead letters that are unresolved, in memory."""

from ...events.base import Recorded
from ...events.log import Log
from ...events.signals.pipeline import (
    LETTERS,
    SIGNALS,
    DeadLettered,
    TaskEvent,
    dead_letter_id,
    signal_subject,
)
from ..memory import Follower


class OpenLetters(Follower):
    stream = SIGNALS
    only = signal_subject(route=LETTERS)

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self.by_id: dict[str, DeadLettered] = {}

    def note(self, recorded: Recorded[TaskEvent]) -> None:
        letter_id = dead_letter_id(recorded.event.event_id, recorded.event.task)
        if isinstance(recorded.event, DeadLettered):
            self.by_id[letter_id] = recorded.event
        else:
            self.by_id.pop(letter_id, None)

    def clear(self) -> None:
        self.by_id.clear()
