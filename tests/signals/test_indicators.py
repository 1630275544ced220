"""The indicators, against TA-Lib."""

import random

import numpy
import pytest
import talib

from botplane.adapters.market.feed import CANDLES
from botplane.adapters.market.indicators import compute, rescale
from botplane.adapters.market.replies import Candle


def candle(n, first, high, low, last):
    return Candle(s="BTC", i="1h", T=(n + 1) * 3_600_000 - 1, o=first, h=high, l=low, c=last)


def walk(count, price=42000.0, seed=1):
    chance, candles = random.Random(seed), []
    for n in range(count):
        first = price * chance.gauss(1, 0.004)  # gaps, so that the true range is not high - low
        price = first * chance.gauss(1, 0.01)
        high, low = max(first, price), min(first, price)
        candles.append(candle(n, first, high * chance.uniform(1, 1.005), low * 0.999, price))
    return candles


@pytest.mark.parametrize("price", [0.0012, 42000.0])
@pytest.mark.parametrize("seed", range(5))
def test_a_full_series_agrees_with_ta_lib(price, seed):
    candles = walk(CANDLES, price, seed)
    high, low, close = numpy.array([(c.high, c.low, c.close) for c in candles]).T.copy()
    ours = compute(candles)

    # The same arithmetic, so only rounding differs.
    emas = [talib.EMA(close, period)[-1] for period in (9, 21, 50)]
    assert [ours.ema_9, ours.ema_21, ours.ema_50] == pytest.approx(emas, rel=1e-12, abs=0)
    assert ours.rsi_14 == pytest.approx(talib.RSI(close, 14)[-1], rel=1e-12)

    # TA-Lib starts the fast average 14 candles later. That fades by 11/13 a candle: 1e-11 by now.
    macd = [line[-1] for line in talib.MACD(close, 12, 26, 9)]
    lines = [ours.macd, ours.macd_signal, ours.macd_histogram]
    assert lines == pytest.approx(macd, rel=0, abs=price * 1e-11)

    # TA-Lib leaves out the first range, up to a tenth of the start. 13/14 a candle leaves 6e-6.
    assert ours.atr_14 == pytest.approx(talib.ATR(high, low, close, 14)[-1], rel=2e-6, abs=0)


@pytest.mark.parametrize(
    ("name", "needs"),
    [
        ("ema_9", 9),
        ("atr_14", 14),
        ("rsi_14", 15),
        ("ema_21", 21),
        ("macd", 26),
        ("macd_signal", 34),
        ("macd_histogram", 34),
        ("ema_50", 50),
    ],
)
def test_an_indicator_is_null_until_it_has_enough_candles(name, needs):
    assert getattr(compute(walk(needs - 1)), name) is None
    assert getattr(compute(walk(needs)), name) is not None


def test_a_price_that_never_moved_has_no_rsi():
    flat = compute([candle(n, 5, 5, 5, 5) for n in range(60)])
    assert (flat.rsi_14, flat.atr_14) == (None, 0)


@pytest.mark.parametrize("count", [1, 30, CANDLES])
def test_rescaling_is_the_same_as_computing_in_the_other_unit(count):
    rescaled, direct = rescale(compute(walk(count, 1.0)), 1000), compute(walk(count, 1000.0))
    numbers = {"exclude": {"closed_at"}}
    assert rescaled.model_dump(**numbers) == pytest.approx(direct.model_dump(**numbers))
