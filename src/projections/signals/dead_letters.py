"""The dead letters that are unresolved, in memory, gathered into the outages that caused them."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ...core.errors import Invalid
from ...core.log.events import Event, Recorded
from ...core.log.log import Log
from ...core.projecting.memory import Follower
from ...events.signals.pipeline import (
    LETTERS,
    SIGNALS,
    DeadLettered,
    DeadLetterResolved,
    SignalsPruned,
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
    only: str = signal_subject(route=LETTERS)

    def __init__(self, log: Log) -> None:
        super().__init__(log)
        self.outages: dict[str, Outage] = {}
        self._by_letter: dict[str, tuple[Outage, int]] = {}
        """With the letter's sequence."""
        self._by_cause: dict[tuple[str, ...], Outage] = {}

    def note(self, recorded: Recorded[Event]) -> None:
        match event := recorded.event:
            case DeadLettered():
                if (letter_id := dead_letter_id(event.event_id, event.task)) not in self._by_letter:
                    self._add(letter_id, event, recorded.seq, recorded.time)
            case DeadLetterResolved():
                self._resolve(dead_letter_id(event.event_id, event.task))
            case SignalsPruned(removes=removed):  # perhaps before we had read their resolutions
                for pruned in [key for key, (_, seq) in self._by_letter.items() if seq in removed]:
                    self._resolve(pruned)

    def clear(self) -> None:
        for held in (self.outages, self._by_letter, self._by_cause):
            held.clear()

    def _add(self, letter_id: str, letter: DeadLettered, seq: int, time: datetime) -> None:
        outage = self._by_cause.get(_cause(letter))
        if outage is None or time - outage.last_at > LONGEST_GAP:
            outage = Outage(letter_id, letter, time)
            self.outages[letter_id] = self._by_cause[_cause(letter)] = outage
        outage.last_at = time
        outage.unresolved.add(letter_id)
        self._by_letter[letter_id] = outage, seq

    def _resolve(self, letter_id: str) -> None:
        if letter_id in self._by_letter:
            outage, _ = self._by_letter.pop(letter_id)
            outage.unresolved.remove(letter_id)
            if not outage.unresolved:
                del self.outages[outage.id]
                if self._by_cause.get(_cause(outage.first)) is outage:
                    del self._by_cause[_cause(outage.first)]


async def with_open_letters(log: Log) -> set[str]:
    """The ids of the signals that have an unresolved letter now."""
    letters = set[tuple[str, str]]()
    end = (await log.head(SIGNALS)).seq
    async for message in log.between(SIGNALS, 0, end, [OpenDeadLetters.only]):
        with suppress(Invalid):
            match event := SIGNALS.read(message).event:
                case DeadLettered():
                    letters.add((event.event_id, event.task))
                case DeadLetterResolved():
                    letters.discard((event.event_id, event.task))
    return {event_id for event_id, _ in letters}
