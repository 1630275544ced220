"""A signal's enrichment: what it cannot do without, and which gaps are only flagged."""

from collections.abc import Collection

from ...core.errors import Failed
from ...events.signals.values import (
    Derivatives,
    Enrichment,
    FeatureProfile,
    Indicators,
    QualityFlags,
    Signal,
)
from .clock import Clock
from .errors import RATE_LIMITED, Paced, provider_error, unknown_symbol
from .feed import INTERVALS, Feed
from .indicators import rescale
from .replies import Context
from .symbols import Listing

LISTING_SECONDS = 300.0
OLD_BOOK_SECONDS = 10.0
FAILURES_BEFORE_PROBING = 2
PROBE_SECONDS = 4.0
MAX_DRIFT_BPS = 1e12


class Market:
    def __init__(
        self,
        base_url: str,
        profile: FeatureProfile,
        *,
        clock: Clock | None = None,
        timeout: float = 10.0,
    ) -> None:
        self._profile = profile
        self._with_derivatives = profile == "crypto_perps_v1"
        self._clock = clock or Clock()
        self._feed = Feed(base_url, self._clock, timeout)
        self._ailing: dict[str, tuple[int, float]] = {}

    async def enrich(self, signal: Signal) -> Enrichment:
        """Raises `Failed`, and leaves trying again to the caller."""
        flags = QualityFlags()
        listing, context = await self._look_up(signal.symbol, flags)
        timeframes = await self._timeframes(listing, flags)
        derivatives = _derivatives(context, listing, flags) if self._with_derivatives else None
        # Last, so that the price does not age while anything else is awaited.
        mid, spread_bps = await self._quote(listing.coin, flags)
        mid *= listing.scale
        return Enrichment(
            feature_profile=self._profile,
            coin=listing.coin,
            mid_price=mid,
            spread_bps=spread_bps,
            drift_bps=min((mid / signal.entry_price - 1) * 10_000, MAX_DRIFT_BPS),
            signal_age_seconds=self._clock.wall() - signal.ts_utc.timestamp(),
            timeframes=timeframes,
            derivatives=derivatives,
            quality_flags=flags,
        )

    async def close(self) -> None:
        await self._feed.close()

    async def _look_up(self, symbol: str, flags: QualityFlags) -> tuple[Listing, Context | None]:
        known = None
        if last := self._feed.last_coins:
            known = last.symbols.resolve(symbol)
            recent = self._clock.steady() - last.read_at < LISTING_SECONDS
            if known and recent and not self._with_derivatives:
                return known, None
        try:
            coins = await self._feed.coins()
        except Failed as failure:
            if not known:
                raise
            _tolerate(failure, "coins", flags)
            return known, None
        if listing := coins.symbols.resolve(symbol):
            return listing, coins.contexts.get(listing.coin)
        raise unknown_symbol(symbol)

    async def _timeframes(self, listing: Listing, flags: QualityFlags) -> dict[str, Indicators]:
        """A coin whose candles keep failing is only probed, which leaves the budget to the rest."""
        coin, (failures, failed_at) = listing.coin, self._ailing.get(listing.coin, (0, 0.0))
        probing = failures >= FAILURES_BEFORE_PROBING
        if probing and (wait := failed_at + PROBE_SECONDS - self._clock.steady()) > 0:
            raise Paced(f"Waiting to ask again for the candles of {coin}", wait)
        try:
            if probing:
                in_turn = list(INTERVALS)[int(failed_at / PROBE_SECONDS) % len(INTERVALS)]
                await self._read(listing, [in_turn], QualityFlags())
            timeframes = await self._read(listing, INTERVALS, flags)
        except Failed as failure:
            if not isinstance(failure, Paced):
                self._ailing[coin] = (failures + 1, self._clock.steady())
            raise
        self._ailing.pop(coin, None)
        return timeframes

    async def _read(
        self, listing: Listing, intervals: Collection[str], flags: QualityFlags
    ) -> dict[str, Indicators]:
        timeframes = {}
        failed = None
        for interval, entry in self._feed.series(listing.coin, intervals).items():
            name = f"candles_{interval}"
            try:
                series = await entry.value()
            except Failed as failure:
                _tolerate(failure, name, flags)
                failed, series = failure, None
            if not series or not series.indicators:
                flags.missing_data.append(name)
                continue
            if series.late:
                flags.stale_data.append(name)
            flags.missing_data.extend(
                f"{field}_{interval}" for field, value in series.indicators if value is None
            )
            timeframes[interval] = rescale(series.indicators, listing.scale)
        if not timeframes:
            self._feed.forget_series(listing.coin)
            raise failed or provider_error(f"The exchange has no candles for {listing.coin}")
        return timeframes

    async def _quote(self, coin: str, flags: QualityFlags) -> tuple[float, float | None]:
        """The mid price and the spread: from a good book, else the price alone from the list."""
        try:
            book = await self._feed.book(coin)
        except Failed as failure:
            _tolerate(failure, "book", flags)
            book = None
        if book and self._clock.wall() - book.time_ms / 1000 > OLD_BOOK_SECONDS:
            flags.stale_data.append("book")
        elif book and book.bid and book.ask and book.bid <= book.ask:
            mid = (book.bid + book.ask) / 2
            return mid, (book.ask - book.bid) / mid * 10_000
        flags.missing_data.append("spread_bps")
        if listed := (await self._feed.mids()).get(coin):
            return listed, None
        raise provider_error(f"The exchange has no current price for {coin}")


def _tolerate(failure: Failed, what: str, flags: QualityFlags) -> None:
    """Note a failure and go on, unless it is the exchange telling us to stop."""
    if isinstance(failure, Paced):
        return
    if failure.code == RATE_LIMITED:
        raise failure
    flags.provider_errors.append(f"{what}: {failure.message}")


def _derivatives(context: Context | None, listing: Listing, flags: QualityFlags) -> Derivatives:
    context = context or Context()
    flags.missing_data.extend(field for field, value in context if value is None)
    return Derivatives(
        funding_rate=context.funding_rate,
        open_interest=context.open_interest and context.open_interest / listing.scale,
        mark_price=context.mark_price and context.mark_price * listing.scale,
        oracle_price=context.oracle_price and context.oracle_price * listing.scale,
    )
