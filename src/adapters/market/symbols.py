"""From a symbol as traders write it to a coin as the exchange lists it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .replies import Coin

_ENDINGS = [
    re.compile(r"(.+/[A-Z]+):[A-Z]+"),
    re.compile(r"(.+)\.P"),
    re.compile(r"(.+?)[-_/ ]?(?:PERPETUAL|PERP|SWAP)"),
    re.compile(r"(.+?)[-_/ ]?USD[TC]?"),
]
_LOTS = [
    (re.compile(r"k([A-Z0-9]+)"), 1000),
    (re.compile(r"(?:1000000|1M)([A-Z].+)"), 1_000_000),
    (re.compile(r"10000([A-Z].*)"), 10_000),
    (re.compile(r"1000([A-Z].*)"), 1000),
    (re.compile(r"(.*[A-Z])1000"), 1000),
]


@dataclass(frozen=True)
class Listing:
    coin: str
    scale: float
    """The exchange's price times this is the price in the symbol's units."""


class Symbols:
    def __init__(self, coins: Sequence[Coin]) -> None:
        # Where names collide the later wins: a listed coin, and of those the plainest.
        ranked = sorted(coins, key=lambda coin: (not coin.delisted, coin.name.isupper()))
        self._exact = {coin.name: coin for coin in ranked}
        self._upper = {coin.name.upper(): coin for coin in ranked}
        self._by_asset = {_lot(coin.name)[0]: coin for coin in ranked}

    def resolve(self, symbol: str) -> Listing | None:
        symbol = symbol.strip()
        stems = _stems(symbol.upper())
        for stem in stems:
            if coin := self._exact.get(symbol[: len(stem)]) or self._upper.get(stem):
                return None if coin.delisted else Listing(coin.name, 1)
        for asset, units in map(_lot, stems):
            if (coin := self._by_asset.get(asset)) and not coin.delisted:
                return Listing(coin.name, units / _lot(coin.name)[1])
        return None


def _stems(symbol: str) -> list[str]:
    """The symbol, then what is left as each ending comes off."""
    stems = [symbol]
    for ending in _ENDINGS:
        if match := ending.fullmatch(stems[-1]):
            stems.append(match[1])
    return stems


def _lot(name: str) -> tuple[str, int]:
    """The asset, and how many of it one unit holds: kPEPE and 1000PEPE are 1000 PEPE."""
    for pattern, units in _LOTS:
        if match := pattern.fullmatch(name):
            return match[1], units
    return name.upper(), 1
