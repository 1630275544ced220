"""Which state each ticker holds now, read from the log alone, so that none is stored twice."""

import asyncio
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256

from ...core.errors import Invalid, Unavailable, UnknownEvent
from ...core.log.damage import Damaged
from ...core.log.events import Message
from ...core.log.log import Log
from ...events.accounts import STATES, StatesSaved, TickerState

Digests = dict[str, bytes]
"""Of states, by their tickers' ids."""

_REMEMBERED_BOTS = 20_000
_MAX_STEPS = 20
_FIRST_STRIDE = 64
_SEARCH_SECONDS = 2


def digests_of(states: Iterable[TickerState]) -> Digests:
    return {each.ticker_id: sha256(each.state.encode()).digest() for each in states}


@dataclass
class _Known:
    """What one bot's saves came to, from after the sequence `since` up to the one at `seq`."""

    digests: Digests = field(default_factory=dict)
    since: int = 0
    seq: int = 0

    def differs_from(self, digests: Mapping[str, bytes]) -> bool:
        """For certain: a ticker that is not known may yet be found to hold the same."""
        return any(self.digests.get(each, digest) != digest for each, digest in digests.items())


class LatestStates:
    """For each subject, calls must take turns. A ticker that is not known counts as changed."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._known: OrderedDict[tuple[object, str], _Known] = OrderedDict()

    async def changed(
        self, subject: str, digests: Mapping[str, bytes], *, outdated: bool
    ) -> tuple[set[str], int]:
        """The tickers that hold another state, and the sequence that an append must expect.

        That none has changed is always checked with the log. Otherwise the append is the check,
        and if it conflicts, the answer was `outdated`.
        """
        known = self._known.get(key := self._key(subject))
        if known and (outdated or not known.differs_from(digests)):
            seq = known.seq
            if not await self._read_on(subject, known) or (outdated and known.seq == seq):
                known = None
        if known is None:
            known = self._known[key] = await self._last_save(subject)
            if len(self._known) > _REMEMBERED_BOTS:
                self._known.popitem(last=False)
        self._known.move_to_end(key)
        if self._log.integrity.loss_at(subject):  # the tables may hold a save that the log has lost
            return set(digests), known.seq
        if known.since and not digests.keys() <= known.digests.keys():
            await self._search(subject, known, digests.keys())
        return {t for t, digest in digests.items() if known.digests.get(t) != digest}, known.seq

    def stored(self, subject: str, digests: Digests, seq: int) -> None:
        if known := self._known.get(self._key(subject)):
            known.digests |= digests
            known.seq = seq

    def doubt(self, subject: str, ticker_ids: Iterable[str]) -> None:
        """A write that got no answer may yet be stored."""
        if known := self._known.get(self._key(subject)):
            known.digests |= dict.fromkeys(ticker_ids, b"")

    def _key(self, subject: str) -> tuple[object, str]:
        return self._log.connection.id, subject  # another connection may be to another log

    async def _last_save(self, subject: str) -> _Known:
        last = await self._log.last_on(STATES, subject)
        return _Known(_digests_in(last), last.seq - 1, last.seq) if last else _Known()

    async def _read_on(self, subject: str, known: _Known) -> bool:
        """False if other processes have stored so much that it is quicker to start again."""
        for _ in range(_MAX_STEPS):
            if (message := await self._log.next_on(STATES, subject, after=known.seq)) is None:
                return True
            known.digests |= _digests_in(message)
            known.seq = message.seq
        return False

    async def _search(self, subject: str, known: _Known, ticker_ids: Collection[str]) -> None:
        """Back in growing strides. One that takes too long, or meets damage, is given up."""
        stride = _FIRST_STRIDE
        try:
            async with asyncio.timeout(_SEARCH_SECONDS):
                while known.since and any(each not in known.digests for each in ticker_ids):
                    after = max(0, known.since - stride)
                    older = await self._between(subject, after, known.since)
                    known.digests, known.since, stride = older | known.digests, after, stride * 4
        except (TimeoutError, Damaged):
            known.since = 0

    async def _between(self, subject: str, after: int, until: int) -> Digests:
        digests: Digests = {}
        first = await self._log.next_on(STATES, subject, after=after)
        if first and first.seq <= until:  # which is cheaper to ask than to open a reader
            async for message in self._log.between(STATES, after, until, [subject]):
                digests |= _digests_in(message)
        return digests


def _digests_in(message: Message) -> Digests:
    try:
        with suppress(Invalid):  # the stream's projectors list it
            if isinstance(event := STATES.read(message).event, StatesSaved):
                return digests_of(event.states)
    except UnknownEvent as unknown:
        raise Unavailable(str(unknown)) from None
    return {}
