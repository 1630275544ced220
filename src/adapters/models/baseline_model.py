"""The baseline: a plain indicator rule, so that the pipeline runs with no API key."""

from ...events.signals.values import (
    Action,
    Answer,
    Decision,
    Enrichment,
    EntryPlan,
    RiskPlan,
    Shown,
    Signal,
)
from .prompts import as_data

VERSION = "rules-v1"
RULE = (
    "Each timeframe votes with its EMA alignment and its MACD histogram. The score is the mean "
    "vote, from -1 (against the position) to 1 (with it). Enter from 0.5, unless RSI is stretched, "
    "the price has run 100 bps or the spread is over 20 bps. On a close signal, hold from 0.75, "
    "tighten the stop from 0.25, and otherwise exit."
)
ENTER_FROM, HOLD_FROM, TIGHTEN_FROM = 0.5, 0.75, 0.25
RSI_STRETCH = 25
MAX_DRIFT_BPS = 100
MAX_SPREAD_BPS = 20
FULL_VOTE = 6
"""Two indicators on three timeframes. Fewer votes give less confidence."""


def baseline(signal: Signal, enrichment: Enrichment) -> Answer:
    return Answer(
        decision=_decide(signal, enrichment),
        model_version=VERSION,
        latency_ms=0,
        tokens_used=0,
        shown=Shown(instructions=RULE, data=as_data(signal, enrichment)),
    )


def _decide(signal: Signal, market: Enrichment) -> Decision:
    side = 1 if signal.signal_direction.endswith("long") else -1
    closing = signal.event_type == "CLOSE_SIGNAL" or signal.signal_direction.startswith("close")
    votes = _votes(market)
    score = side * sum(votes.values()) / len(votes) if votes else 0
    strength = abs(score) * min(len(votes) / FULL_VOTE, 1)
    warnings = _stretched(market, side) + ([] if closing else _costly(market, side))

    action: Action
    entry = risk = None
    size = 0
    if closing:
        if score >= HOLD_FROM and not warnings:
            action = "HOLD"
        elif score >= TIGHTEN_FROM:
            action, risk = "TIGHTEN_STOP", _stop(market, 1)
        else:
            action, size = "FOLLOW_EXIT", 100
    elif score >= ENTER_FROM and not warnings:
        action, risk, size = "FOLLOW_ENTER", _stop(market, 2), round(5 + 15 * strength)
        entry = EntryPlan(type="limit", offset_bps=-5 * side)
    else:
        action = "IGNORE"
    overruled = score > 0 and action in ("IGNORE", "FOLLOW_EXIT")
    return Decision(
        decision=action,
        confidence=0.5 if overruled else round(0.5 + 0.4 * strength, 2),
        entry_plan=entry,
        risk_plan=risk,
        size_pct=size,
        reasons=[*warnings, *votes] or ["no_indicators"],
    )


def _votes(market: Enrichment) -> dict[str, int]:
    """By reason: 1 for a rising market, -1 for a falling one, 0 for neither."""
    votes = {}
    for name, frame in market.timeframes.items():
        emas = [ema for ema in (frame.ema_9, frame.ema_21, frame.ema_50) if ema is not None]
        if len(emas) > 1:
            vote = (emas == sorted(emas, reverse=True)) - (emas == sorted(emas))
            votes[f"{('bearish', 'mixed', 'bullish')[vote + 1]}_ema_alignment_{name}"] = vote
        if frame.macd_histogram is not None:
            vote = (frame.macd_histogram > 0) - (frame.macd_histogram < 0)
            votes[f"{('negative', 'flat', 'positive')[vote + 1]}_macd_{name}"] = vote
    return votes


def _stretched(market: Enrichment, side: int) -> list[str]:
    return [
        f"rsi_{'overbought' if side > 0 else 'oversold'}_{name}"
        for name, frame in market.timeframes.items()
        if frame.rsi_14 is not None and side * (frame.rsi_14 - 50) >= RSI_STRETCH
    ]


def _costly(market: Enrichment, side: int) -> list[str]:
    faults = {
        "price_ran_from_entry": side * market.drift_bps > MAX_DRIFT_BPS,
        "wide_spread": (market.spread_bps or 0) > MAX_SPREAD_BPS,
    }
    return [reason for reason, found in faults.items() if found]


def _stop(market: Enrichment, width: float) -> RiskPlan:
    if any(frame.atr_14 for frame in market.timeframes.values()):
        return RiskPlan(stop_method="atr", atr_multiple=width)
    return RiskPlan(stop_method="trailing", trail_pct=width)
