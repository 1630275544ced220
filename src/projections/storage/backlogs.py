"""Bytes that are not on disk yet, but will be, for what has already been accepted."""

from collections import deque
from contextlib import suppress

from ...core.errors import Unavailable
from ...core.log.events import Stream
from ...core.log.log import Log
from ...core.projecting.views import Views
from ...core.waiting import within
from ...events.signals.pipeline import ENRICH, SIGNALS
from ..signals.configs import ModelConfigs

SIGNAL_BYTES = 3000
"""About what the log keeps of a signal, with the market around it."""
DECISION_BYTES = 3000
"""About what it keeps for each model that is asked, with what the model was shown."""

_MAX_SAMPLES = 1000
_ANSWER_SECONDS = 0.25


class Unprojected:
    """How much of a stream the projectors of this process have yet to write to their tables."""

    def __init__(self, views: Views, stream: Stream, copies: int) -> None:
        self._views = views
        self._stream = stream
        self._copies = copies
        self._projections = [each for each in views.projections.values() if each.stream is stream]
        self._committed = 0
        self._size: int | None = None
        self._growth: deque[tuple[int, int]] = deque()
        """A sequence, and how many bytes came between the one before and it."""

    async def __call__(self) -> int:
        info = await self._views.log.connection.api(f"STREAM.INFO.{self._stream.name}")
        state = info["state"]
        if self._size is not None and (grown := state["bytes"] - self._size) > 0:
            if len(self._growth) == _MAX_SAMPLES:
                grown += self._growth.pop()[1]
            self._growth.append((state["last_seq"], grown))
        self._size = state["bytes"]
        before = self._committed
        self._committed = min(self._views.committed[p.name].position for p in self._projections)
        self._forget(self._committed)
        if self._growth and self._committed == before:  # a rebuild may have written it instead
            with suppress(Unavailable, TimeoutError):
                statuses = await within(_ANSWER_SECONDS, self._views.statuses(self._projections))
                self._forget(min(status.position for status in statuses))
        return self._copies * sum(grown for _, grown in self._growth)

    def _forget(self, position: int) -> None:
        while self._growth and self._growth[0][0] <= position:
            self._growth.popleft()


class SignalSizes:
    """A signal makes botplane store much more than was sent, and most of it later."""

    def __init__(self, log: Log, configs: ModelConfigs, *, with_baseline: bool) -> None:
        self._log = log
        self._configs = configs
        self._with_baseline = with_baseline

    def of_one(self) -> int:
        return SIGNAL_BYTES + DECISION_BYTES * (self._configs.known_enabled() + self._with_baseline)

    async def to_come(self) -> int:
        """For the signals that wait for the market or for a model."""
        listed = await self._log.connection.api(f"CONSUMER.LIST.{SIGNALS.name}")
        return sum(
            (consumer["num_pending"] + consumer["num_ack_pending"])
            * (self.of_one() if consumer["name"] == ENRICH else DECISION_BYTES)
            for consumer in listed["consumers"]
            if consumer["config"].get("durable_name")
        )
