"""Stores those of a bot's states that have changed."""

import asyncio
from collections.abc import Sequence
from weakref import WeakValueDictionary

from ....core.errors import LogUnavailable, Unavailable, WriteConflict
from ....core.log.log import Log
from ....core.log.runner import ATTEMPTS
from ....events.accounts import StatesSaved, TickerState, state_subject
from ....projections.accounts.latest import LatestStates, digests_of
from ...storing import Admission


class StateSaver:
    def __init__(self, log: Log, admission: Admission) -> None:
        self._log = log
        self._admission = admission
        self._latest = LatestStates(log)
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def save(self, bot_id: str, states: Sequence[TickerState]) -> None:
        """Of several states for one ticker, the last counts."""
        subject, by_ticker = state_subject(bot_id), {each.ticker_id: each for each in states}
        digests = digests_of(by_ticker.values())
        async with self._turns.setdefault(subject, asyncio.Lock()):
            for attempt in range(ATTEMPTS):
                changed, seq = await self._latest.changed(subject, digests, outdated=attempt > 0)
                if not changed:
                    return
                new = [each for each in by_ticker.values() if each.ticker_id in changed]
                try:
                    seq = await self._append(subject, StatesSaved(bot_id=bot_id, states=new), seq)
                except WriteConflict:
                    continue
                except LogUnavailable:
                    self._latest.doubt(subject, changed)
                    raise
                self._latest.stored(subject, digests, seq)
                return
        raise Unavailable("Too many others are changing this at once")

    async def _append(self, subject: str, event: StatesSaved, seq: int) -> int:
        async with self._admission.storing(f"states of {event.bot_id}", "", len(event.encode())):
            return await self._log.append(subject, [event], expect=seq)
