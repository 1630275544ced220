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

    def spend(self, client: Hashable) -> float:
        """0 if the client may go ahead; otherwise the seconds until it may."""
        if not self._rate:
            return 0
        now = monotonic()
        tokens, then = self._buckets.pop(client, (self._burst, now))
        tokens = min(self._burst, tokens + (now - then) * self._rate)
        self._buckets[client] = (tokens - 1 if tokens >= 1 else tokens, now)
        if len(self._buckets) > MAX_CLIENTS:
            self._buckets.popitem(last=False)
        return 0 if tokens >= 1 else (1 - tokens) / self._rate
