"""Indicators of a series of closed candles."""

from collections.abc import Sequence
from datetime import UTC, datetime

from talipp.indicators import ATR, EMA, MACD, RSI  # type: ignore[import-untyped]
from talipp.ohlcv import OHLCV  # type: ignore[import-untyped]

from ...events.signals.values import Indicators
from .replies import Candle

_PRICES = ("close", "ema_9", "ema_21", "ema_50", "macd", "macd_signal", "macd_histogram", "atr_14")


def compute(candles: Sequence[Candle]) -> Indicators:
    closes = [candle.close for candle in candles]
    macd = MACD(12, 26, 9, closes)[-1]
    return Indicators(
        candles=len(candles),
        closed_at=datetime.fromtimestamp((candles[-1].last_ms + 1) / 1000, UTC),
        close=closes[-1],
        ema_9=EMA(9, closes)[-1],
        ema_21=EMA(21, closes)[-1],
        ema_50=EMA(50, closes)[-1],
        macd=macd and macd.macd,
        macd_signal=macd and macd.signal,
        macd_histogram=macd and macd.histogram,
        # For a price that never moved talipp says 100, which would read as overbought.
        rsi_14=RSI(14, closes)[-1] if min(closes) < max(closes) else None,
        atr_14=ATR(14, [OHLCV(c.open, c.high, c.low, c.close) for c in candles])[-1],
    )


def rescale(indicators: Indicators, scale: float) -> Indicators:
    """As if every price had been multiplied by `scale`."""
    if scale == 1:
        return indicators
    return indicators.model_copy(
        update={name: value and value * scale for name, value in indicators if name in _PRICES}
    )
