"""One subject's state, folded from the log when it is asked for.

For streams with too many subjects to keep in `Memory`, each with a short history.
"""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from ..errors import Invalid, Unavailable, UnknownEvent
from ..log.events import Recorded, Stream
from ..log.log import Log

S = TypeVar("S")

_REMEMBERED = 500


class History(Generic[S]):
    def __init__(
        self, log: Log, stream: Stream, initial: S, evolve: Callable[[S, Recorded[Any]], S]
    ) -> None:
        self.stream = stream
        self._log = log
        self._initial = initial
        self._evolve = evolve
        self._recent: OrderedDict[tuple[object, str], tuple[S, int]] = OrderedDict()

    async def load(self, subject: str) -> tuple[S, int]:
        """The subject's state with everything that the log holds now, and its latest sequence."""
        key = (self._log.connection.id, subject)  # another connection may be to another log
        state, seq = self._recent.get(key) or (self._initial, 0)
        while message := await self._log.next_on(self.stream, subject, after=seq):
            try:
                with suppress(Invalid):  # the stream's projectors list it
                    state = self._evolve(state, self.stream.read(message))
            except UnknownEvent as unknown:
                raise Unavailable(str(unknown)) from None
            seq = message.seq
        await self._log.require_open(self.stream)
        self._recent[key] = (state, seq)
        self._recent.move_to_end(key)
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)
        return state, seq
