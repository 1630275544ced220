"""Token buckets: for a client's requests, and for the bytes that a sender stores."""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from time import monotonic
from typing import TypedDict

MAX_CLIENTS = 100_000
MAX_NAMES = 100
POOL_ALLOWANCES = 4

_OTHERS = ""
_PLACE_SECONDS = 86_400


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


class Allowances(TypedDict):
    """One sender's buckets, each as the time at which it is full again."""

    names: dict[str, list[float]]
    """Each name's own allowance, and its guaranteed share."""
    pool: float


@dataclass(frozen=True)
class ByteRate:
    """What one sender may store, when the bots or agents behind it choose their own names.

    Each name has one allowance, so an offender spends only its own. Names beyond `MAX_NAMES` have
    one between them. All draw on a pool of a few allowances, so that more names gain little, except
    for a small share that each is guaranteed, so that an empty pool stops no light user.
    """

    per_second: float
    burst: int

    def place(self, allowances: Allowances | None, name: str) -> str:
        """The name under which `name` is counted."""
        names = allowances["names"] if allowances else {}
        return name if name in names or len(names) < MAX_NAMES else _OTHERS

    def draw(
        self, before: Allowances | None, name: str, size: float, now: float
    ) -> tuple[Allowances, float]:
        """The allowances with `size` drawn, and the seconds until that is allowed."""
        after = Allowances(names={}, pool=before["pool"] if before else now)
        for each, buckets in (before["names"] if before else {}).items():
            if buckets[0] + _PLACE_SECONDS > now:
                after["names"][each] = buckets

        def owed(full_at: float, allowances: float) -> float:
            return max(0, full_at - now) + size / self.per_second / allowances

        longest, place = self.burst / self.per_second, self.place(after, name)
        own_at, share_at = after["names"].get(place, (now, now))
        own, share, pool = owed(own_at, 1), owed(share_at, 1 / MAX_NAMES), 0.0
        if share <= longest:
            share_at = now + share
        else:
            after["pool"] = now + (pool := owed(after["pool"], POOL_ALLOWANCES))
        after["names"][place] = [now + own, share_at]
        return after, max(0, own - longest, min(share, pool) - longest)
