"""A token bucket for each client."""

from collections import OrderedDict
from collections.abc import Hashable
from time import monotonic

MAX_CLIENTS = 100_000


class RateLimit:
    def __init__(self, per_second: float, burst: float) -> None:
        """A rate of 0 is no limit."""
        self._rate = per_second
        self._burst = max(1, burst)
        self._buckets: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()

    def wait(self, client: Hashable) -> float:
        """0 if the client may go ahead; otherwise the seconds until it may."""
        return max(0, 1 - self._tokens(client)) / self._rate if self._rate else 0

    def spend(self, client: Hashable) -> float:
        """`wait`, and if that is 0, the client has gone ahead."""
        if self._rate and not (wait := self.wait(client)):
            self._buckets[client] = (self._tokens(client) - 1, monotonic())
            self._buckets.move_to_end(client)
            if len(self._buckets) > MAX_CLIENTS:
                self._buckets.popitem(last=False)
        return wait if self._rate else 0

    def _tokens(self, client: Hashable) -> float:
        tokens, then = self._buckets.get(client, (self._burst, monotonic()))
        return min(self._burst, tokens + (monotonic() - then) * self._rate)
