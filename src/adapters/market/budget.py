"""The exchange's allowance of request weight, kept over every window of a minute."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from .errors import Paced

LIMIT = 1200
WINDOW = 60.0

RESERVED = {"candleSnapshot": 552, "allMids": 124, "metaAndAssetCtxs": 100, "l2Book": 100}
"""What the other types of request must leave to each, so that none can starve another."""


@dataclass
class Charge:
    kind: str
    weight: int
    until: float


class Budget:
    """The exchange counts a request at some moment between our sending it and its end.

    So a charge runs from the sending until a whole window after the end.
    """

    def __init__(self, now: Callable[[], float], longest_request: float) -> None:
        self._now = now
        self._longest_request = longest_request
        self._charges: list[Charge] = []
        self._paused_until = now()

    def require(self, kind: str, weight: int) -> None:
        """Raise `Paced`, with the time until the budget allows it, unless it does now."""
        now = self._now()
        if now < self._paused_until:
            raise Paced("Waiting after the exchange answered 429", self._paused_until - now)
        self._charges = [charge for charge in self._charges if charge.until > now]
        spent = Counter({kind: weight})
        for charge in self._charges:
            spent[charge.kind] += charge.weight
        if _fits(spent):
            return
        for charge in sorted(self._charges, key=lambda charge: charge.until):
            spent[charge.kind] -= charge.weight
            if _fits(spent):
                break
        raise Paced("Waiting to stay within the exchange's rate limit", charge.until - now)

    def take(self, kind: str, weight: int) -> Charge:
        self.require(kind, weight)
        charge = Charge(kind, weight, self._now() + self._longest_request + WINDOW)
        self._charges.append(charge)
        return charge

    def settle(self, charge: Charge) -> None:
        """The request has ended."""
        charge.until = self._now() + WINDOW

    def refund(self, charge: Charge) -> None:
        """The request never left."""
        self._charges = [other for other in self._charges if other is not charge]

    def pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, self._now() + seconds)


def _fits(spent: Counter[str]) -> bool:
    return sum(max(spent[kind], reserved) for kind, reserved in RESERVED.items()) <= LIMIT
