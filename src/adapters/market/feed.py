"""What the exchange knows: what each answer costs, and how long it stays good.

A request is charged at once, before anything is awaited, so callers cannot overspend together.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from ...events.signals.values import Indicators
from .budget import Charge
from .cache import Cache, Entry, Loading
from .client import Client
from .clock import Clock
from .errors import provider_error
from .indicators import compute
from .replies import Book, Context, read_book, read_candles, read_coins, read_mids
from .symbols import Symbols

V = TypeVar("V")

INTERVALS = {"15m": 900, "1h": 3600, "4h": 14400}
CANDLES = 178
"""With the forming one, and the next if it has just begun, a reply holds at most 180."""
WEIGHTS = {"allMids": 2, "l2Book": 2, "metaAndAssetCtxs": 20, "candleSnapshot": 20 + 180 // 60}

PRICE_SECONDS = 1.0
COINS_SECONDS = 15.0
LATE_CANDLE_SECONDS = 30.0
SETTLING_SECONDS = 2.0
"""A candle counts as closed this long after its end, in case our clock is ahead."""
MAX_COINS = 1024


@dataclass(frozen=True)
class Coins:
    symbols: Symbols
    contexts: dict[str, Context]
    read_at: float


@dataclass(frozen=True)
class Series:
    indicators: Indicators | None
    late: bool
    """The candle that closed last was not among them."""


class Feed:
    def __init__(self, base_url: str, clock: Clock, timeout: float) -> None:
        self.last_coins: Coins | None = None
        self._clock = clock
        self._client = Client(base_url, clock, timeout)
        self._closed = False
        self._coins: Cache[Coins] = Cache(clock.steady)
        self._mids: Cache[dict[str, float]] = Cache(clock.steady)
        self._books: Cache[Book | None] = Cache(clock.steady, MAX_COINS)
        self._series: Cache[Series] = Cache(clock.steady, MAX_COINS * len(INTERVALS))

    async def coins(self) -> Coins:
        return await self._get(self._coins, "all", "metaAndAssetCtxs", self._load_coins).value()

    async def mids(self) -> dict[str, float]:
        return await self._get(self._mids, "all", "allMids", self._load_mids).value()

    async def book(self, coin: str) -> Book | None:
        return await self._get(self._books, coin, "l2Book", partial(self._load_book, coin)).value()

    def series(self, coin: str, intervals: Collection[str] = INTERVALS) -> dict[str, Entry[Series]]:
        """Start on every timeframe or on none: under a burst, some coins then get through."""
        kind = "candleSnapshot"
        if missing := sum(f"{interval} {coin}" not in self._series for interval in intervals):
            self._client.budget.require(kind, missing * WEIGHTS[kind])
        return {
            interval: self._get(
                self._series, f"{interval} {coin}", kind, partial(self._load_series, coin, interval)
            )
            for interval in intervals
        }

    def forget_series(self, coin: str) -> None:
        for interval in INTERVALS:
            self._series.forget(f"{interval} {coin}")

    async def close(self) -> None:
        self._closed = True
        for cache in (self._coins, self._mids, self._books, self._series):
            await cache.close()
        await self._client.close()

    def _get(
        self, cache: Cache[V], key: str, kind: str, load: Callable[[Charge], Loading[V]]
    ) -> Entry[V]:
        if self._closed:
            raise provider_error("The connection to the exchange was closed")
        return cache.get(key, lambda: load(self._client.budget.take(kind, WEIGHTS[kind])))

    async def _load_coins(self, charge: Charge) -> tuple[Coins, float]:
        coins, contexts = read_coins(await self._client.ask(charge))
        self.last_coins = Coins(Symbols(coins), contexts, self._clock.steady())
        return self.last_coins, COINS_SECONDS

    async def _load_mids(self, charge: Charge) -> tuple[dict[str, float], float]:
        return read_mids(await self._client.ask(charge)), PRICE_SECONDS

    async def _load_book(self, coin: str, charge: Charge) -> tuple[Book | None, float]:
        return read_book(await self._client.ask(charge, coin=coin), coin), PRICE_SECONDS

    async def _load_series(self, coin: str, interval: str, charge: Charge) -> tuple[Series, float]:
        now, span = self._clock.wall(), INTERVALS[interval]
        last_close = int((now - SETTLING_SECONDS) // span) * span
        request = {
            "coin": coin,
            "interval": interval,
            "startTime": (last_close - CANDLES * span) * 1000,
            "endTime": int(now * 1000),
        }
        candles = read_candles(await self._client.ask(charge, req=request), coin, interval)
        closed = [candle for candle in candles if candle.last_ms < last_close * 1000][-CANDLES:]
        late = not closed or closed[-1].last_ms < (last_close - span) * 1000
        good_for = last_close + span + SETTLING_SECONDS - now
        return (
            Series(compute(closed) if closed else None, late),
            min(good_for, LATE_CANDLE_SECONDS) if late else good_for,
        )
