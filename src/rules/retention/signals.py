"""A signal can go, with all of its events, once nothing more can happen to it."""

from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from ...core.errors import Invalid
from ...core.log.events import Message, Recorded
from ...core.log.selection import Selection, Stored
from ...events.signals.pipeline import (
    DECIDED,
    INSTRUCTIONS,
    SIGNALS,
    SignalsPruned,
    signal_subject,
)
from ...projections.signals.state import SignalState, evolve, publication_time


@dataclass(slots=True)
class _Signal:
    state: SignalState = field(default_factory=SignalState)
    messages: list[Stored] = field(default_factory=list)
    stays: bool = False


class FinishedSignals(Selection):
    """If NATS's clock stepped back, a decision's `published_at` follows from the one before.

    Both signals then stay, or a rebuild would give another time. So the signal with the latest
    decision is not picked until the next decision has been seen.
    """

    stream = SIGNALS

    def __init__(self, with_open_letters: Container[str] = ()) -> None:
        """Naming the signals that wait for an operator only spares remembering their events."""
        self._passed_over = with_open_letters
        self._signals: dict[str, _Signal] = {}
        self._last_decided = ""
        self._last_published: datetime | None = None

    def consider(self, message: Message, *, old: bool) -> Iterator[Stored]:
        route, _, event_id = message.subject.removeprefix("botplane.signals.").partition(".")
        if old and route != INSTRUCTIONS and event_id not in self._passed_over:
            self._signals.setdefault(event_id, _Signal())
        if signal := self._signals.get(event_id):
            signal.messages.append(Stored.of(message))
            signal.stays |= not old
            with suppress(Invalid):
                recorded: Recorded[Any] = SIGNALS.read(message)
                signal.state = evolve(signal.state, recorded)
                if signal.state.enrichment:  # most of its size
                    signal.state = replace(signal.state, received=None, enrichment=None)
        if route == DECIDED:
            previous, self._last_decided = self._last_decided, event_id
            self._last_published = publication_time(self._last_published, message.time)
            if self._last_published != message.time:
                for tied in filter(None, (signal, self._signals.get(previous))):
                    tied.stays = True
            yield from self._pick(previous)
        yield from self._pick(event_id)

    def conclude(self) -> Iterable[Stored]:
        last, self._last_decided = self._last_decided, ""
        return self._pick(last)

    def _pick(self, event_id: str) -> Iterable[Stored]:
        signal = self._signals.get(event_id)
        if not signal or event_id == self._last_decided or not signal.state.finished:
            return ()
        del self._signals[event_id]
        return () if signal.stays else signal.messages

    @property
    def undecided(self) -> bool:
        signal = self._signals.get(self._last_decided)
        return signal is not None and signal.state.finished and not signal.stays

    def kept(self) -> Iterable[Stored]:
        return ()

    def scope(self, subject: str) -> str:
        """All of a signal goes at once, or else its earlier events first, never its outcomes."""
        return signal_subject(subject.split(".", 3)[-1])

    def record(self, **fields: Any) -> SignalsPruned:
        return SignalsPruned(**fields)
