"""The dead letters that are unresolved, in memory, gathered into the outages that caused them."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ...core.log.events import Recorded
from ...core.log.log import Log
from ...core.projecting.memory import Follower
from ...events.signals.pipeline import (
    LETTERS,
    SIGNALS,
    DeadLettered,
    TaskEvent,
    dead_letter_id,
    signal_subject,
)

LONGEST_GAP = timedelta(minutes=30)


@dataclass
class Outage:
    """Letters of one source, task and reason, with no long gap between them."""

    id: str
    """That of its first letter."""
    first: DeadLettered
    last_at: datetime
    unresolved: set[str] = field(default_factory=set)


def _cause(letter: DeadLettered) -> tuple[str, ...]:
    return letter.source, letter.task, letter.reason_code


class OpenDeadLetters(Follower):
    stream = SIGNALS
    only = signal_subject(route=LETTERS)

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self.outages: dict[str, Outage] = {}
        self._by_letter: dict[str, Outage] = {}
        self._by_cause: dict[tuple[str, ...], Outage] = {}

    def note(self, recorded: Recorded[TaskEvent]) -> None:
        letter_id = dead_letter_id(recorded.event.event_id, recorded.event.task)
        if not isinstance(recorded.event, DeadLettered):
            self._resolve(letter_id)
        elif letter_id not in self._by_letter:
            self._add(letter_id, recorded.event, recorded.time)

    def clear(self) -> None:
        for held in (self.outages, self._by_letter, self._by_cause):
            held.clear()

    def _add(self, letter_id: str, letter: DeadLettered, time: datetime) -> None:
        outage = self._by_cause.get(_cause(letter))
        if outage is None or time - outage.last_at > LONGEST_GAP:
            outage = Outage(letter_id, letter, time)
            self.outages[letter_id] = self._by_cause[_cause(letter)] = outage
        outage.last_at = time
        outage.unresolved.add(letter_id)
        self._by_letter[letter_id] = outage

    def _resolve(self, letter_id: str) -> None:
        if outage := self._by_letter.pop(letter_id, None):
            outage.unresolved.remove(letter_id)
            if not outage.unresolved:
                del self.outages[outage.id]
                if self._by_cause.get(_cause(outage.first)) is outage:
                    del self._by_cause[_cause(outage.first)]
