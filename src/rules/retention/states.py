"""A save can go once none of its states is the latest of a ticker that still exists."""

from collections import Counter
from collections.abc import Container, Iterable, Iterator
from typing import Any

from ...core.errors import Invalid
from ...core.log.events import Message
from ...core.log.selection import Selection, Stored
from ...events.accounts import STATES, StatesPruned, StatesSaved


class ReplacedStates(Selection):
    stream = STATES

    def __init__(self, tickers: Container[str]) -> None:
        """`tickers` has the id of each that exists. One that has gone never comes back."""
        self._tickers = tickers
        self._latest: dict[str, Stored] = {}
        """For the tickers whose latest state so far is old."""
        self._current = Counter[Stored]()
        """How many of each message's states are the latest."""
        self._unreadable: list[Stored] = []
        self._deleted_in: dict[Stored, set[str]] = {}
        self._deleted: set[str] = set()
        """The deleted tickers that the picked messages had states for."""

    def consider(self, message: Message, *, old: bool) -> Iterator[Stored]:
        stored = Stored.of(message)
        try:
            event = STATES.read(message).event
        except Invalid:
            event = None
        if not isinstance(event, StatesSaved):
            self._unreadable += [stored] if old else []
            return
        saved = {each.ticker_id for each in event.states}
        for ticker_id in saved & self._latest.keys():
            self._current[replaced := self._latest.pop(ticker_id)] -= 1
            if not self._current[replaced]:
                del self._current[replaced]
                self._deleted |= self._deleted_in.pop(replaced)
                yield replaced
        if not old:
            return
        existing = {ticker_id for ticker_id in saved if ticker_id in self._tickers}
        if existing:
            self._latest |= dict.fromkeys(existing, stored)
            self._current[stored] = len(existing)
            self._deleted_in[stored] = saved - existing
        else:
            self._deleted |= saved
            yield stored

    @property
    def undecided(self) -> bool:
        return bool(self._latest)

    def kept(self) -> Iterable[Stored]:
        return *self._current, *self._unreadable

    @property
    def noted(self) -> int:
        return 40 * len(self._deleted)

    def record(self, **fields: Any) -> StatesPruned:
        deleted, self._deleted = self._deleted, set()
        return StatesPruned(**fields, deleted_tickers=sorted(deleted))
