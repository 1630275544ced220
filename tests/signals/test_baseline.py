"""The baseline's rule."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botplane.adapters.models import baseline
from botplane.events.signals.values import Enrichment, Indicators, QualityFlags, Signal

NOW = "2026-01-15T10:30:00Z"
DIRECTIONS = ["long", "short", "close_long", "close_short"]
NULLS = dict.fromkeys(set(Indicators.model_fields) - {"candles", "closed_at", "close"})


def frame(**values):
    return Indicators(candles=200, closed_at=NOW, close=100, **NULLS | values)


def trend(sign, rsi=50):
    emas = {"ema_9": 100 + sign, "ema_21": 100, "ema_50": 100 - sign}
    return frame(**emas, macd_histogram=sign, rsi_14=rsi, atr_14=2)


UP, DOWN, FLAT = trend(1), trend(-1), trend(0)


def answer(direction, frames, drift=0, spread=1, event_type=None):
    signal = Signal(
        event_type=event_type or ("CLOSE_SIGNAL" if "close" in direction else "OPEN_SIGNAL"),
        symbol="BTC",
        signal_direction=direction,
        entry_price=100,
        size=1,
        ts_utc=NOW,
        source="test",
    )
    market = Enrichment(
        feature_profile="trend_follow_v1",
        coin="BTC",
        mid_price=100,
        spread_bps=spread,
        drift_bps=drift,
        signal_age_seconds=1,
        timeframes=dict(zip(("15m", "1h", "4h"), frames, strict=False)),
        quality_flags=QualityFlags(),
    )
    return baseline(signal, market)


@pytest.mark.parametrize(
    ("direction", "frames", "action"),
    [
        ("long", [UP] * 3, "FOLLOW_ENTER"),
        ("long", [UP, UP, DOWN], "IGNORE"),
        ("long", [FLAT] * 3, "IGNORE"),
        ("short", [DOWN] * 3, "FOLLOW_ENTER"),
        ("short", [UP] * 3, "IGNORE"),
        ("close_long", [UP] * 3, "HOLD"),
        ("close_long", [UP, UP, DOWN], "TIGHTEN_STOP"),
        ("close_long", [trend(1, rsi=80)] * 3, "TIGHTEN_STOP"),
        ("close_long", [DOWN] * 3, "FOLLOW_EXIT"),
        ("close_short", [DOWN] * 3, "HOLD"),
        ("close_short", [UP] * 3, "FOLLOW_EXIT"),
    ],
)
def test_it_sides_with_the_trend(direction, frames, action):
    assert answer(direction, frames).decision.decision == action


def test_a_close_signal_may_name_the_position_by_its_side():
    assert answer("long", [DOWN] * 3, event_type="CLOSE_SIGNAL").decision.decision == "FOLLOW_EXIT"


def test_an_entry_comes_with_plans_and_reasons():
    long, short = answer("long", [UP] * 3), answer("short", [DOWN] * 3)
    assert (long.decision.entry_plan.offset_bps, short.decision.entry_plan.offset_bps) == (-5, 5)
    assert (long.decision.risk_plan.atr_multiple, long.decision.size_pct) == (2, 20)
    assert long.decision.reasons[:2] == ["bullish_ema_alignment_15m", "positive_macd_15m"]
    assert (long.model_version, long.tokens_used) == ("rules-v1", 0)
    assert json.loads(long.shown.data)["signal"]["symbol"] == "BTC"


@pytest.mark.parametrize(
    ("direction", "frames", "market", "reason"),
    [
        ("long", [trend(1, rsi=75)], {}, "rsi_overbought_15m"),
        ("short", [trend(-1, rsi=25)], {}, "rsi_oversold_15m"),
        ("long", [UP], {"drift": 101}, "price_ran_from_entry"),
        ("short", [DOWN], {"drift": -101}, "price_ran_from_entry"),
        ("long", [UP], {"spread": 21}, "wide_spread"),
        ("long", [frame()], {}, "no_indicators"),
        ("long", [], {"spread": None}, "no_indicators"),
    ],
)
def test_it_says_first_why_it_stays_out(direction, frames, market, reason):
    decision = answer(direction, frames, **market).decision
    assert (decision.decision, decision.reasons[0], decision.size_pct) == ("IGNORE", reason, 0)


def test_less_data_gives_less_confidence_and_a_stop_that_needs_no_atr():
    thin, full = answer("long", [frame(macd_histogram=1)]), answer("long", [UP] * 3)
    assert thin.decision.confidence < full.decision.confidence
    assert thin.decision.risk_plan.stop_method == "trailing"


VALUES = st.none() | st.floats(allow_nan=False, allow_infinity=False)
FRAMES = st.lists(st.builds(frame, **dict.fromkeys(sorted(NULLS), VALUES)), max_size=3)


@given(st.sampled_from(DIRECTIONS), FRAMES)
def test_any_market_gives_a_decision_that_fits_the_signal(direction, frames):
    action = answer(direction, frames).decision.decision
    assert (action in ("FOLLOW_ENTER", "IGNORE")) == ("close" not in direction)
