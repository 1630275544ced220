"""Records the polls that could not be served, and those that put that right."""

from contextlib import suppress
from datetime import UTC, datetime

from ....core.errors import Unavailable
from ....core.log.shared import SharedValues
from ....core.waiting import within
from ....projections.commands.delivery import Delivery
from ....projections.commands.polls import LASTS, Poll, poll_subject

_WRITE_SECONDS = 1


class PollRecorder:
    """It writes when something changes, and seldom while that lasts. No poll fails for it."""

    def __init__(self, shared: SharedValues, delivery: Delivery) -> None:
        self._shared = shared
        self._delivery = delivery
        self._polls = delivery.polls
        self._writing: set[tuple[Poll, str]] = set()

    async def refused(self, bot_id: str) -> None:
        if not (self._delivery.is_refused(bot_id) and self._is_fresh("refused", bot_id)):
            await self._record("refused", bot_id)

    async def ambiguous(self, name: str) -> None:
        if not self._is_fresh("ambiguous", name):
            await self._record("ambiguous", name)

    async def identified(self, bot_id: str, name: str) -> None:
        in_doubt = self._polls.when("refused", bot_id) or self._polls.when("ambiguous", name)
        exists = self._delivery.bots.of(bot_id).known or self._delivery.reporters.of(bot_id)
        if in_doubt and exists and not self._is_fresh("identified", bot_id):
            await self._record("identified", bot_id)

    def _is_fresh(self, poll: Poll, name: str) -> bool:
        at = self._polls.when(poll, name)
        return at is not None and datetime.now(UTC) - at < LASTS[poll] / 4

    async def _record(self, poll: Poll, name: str) -> None:
        if (poll, name) not in self._writing:
            self._writing.add((poll, name))
            with suppress(Unavailable, TimeoutError):
                await within(_WRITE_SECONDS, self._write(poll, name))

    async def _write(self, poll: Poll, name: str) -> None:
        try:
            await self._shared.put(poll_subject(poll, name), poll)
            await self._polls.catch_up()
        finally:
            self._writing.remove((poll, name))
