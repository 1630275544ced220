"""A signal, the market around it, and a model's judgement of the two."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ...core.log.events import Value
from ...core.log.inputs import AS_LOWER, AS_UPPER, NO_BOOLEAN, WITHOUT_CONTROLS, Instant

EventType = Annotated[Literal["OPEN_SIGNAL", "CLOSE_SIGNAL"], AS_UPPER]
Direction = Annotated[Literal["long", "short", "close_long", "close_short"], AS_LOWER]
Action = Annotated[
    Literal["FOLLOW_ENTER", "IGNORE", "FOLLOW_EXIT", "HOLD", "TIGHTEN_STOP"], AS_UPPER
]
FeatureProfile = Literal["trend_follow_v1", "crypto_perps_v1"]
Provider = Literal["openai", "google", "anthropic", "deepseek"]

Symbol = Annotated[str, Field(min_length=1, max_length=40), WITHOUT_CONTROLS]
Source = Annotated[str, Field(min_length=1, max_length=128), WITHOUT_CONTROLS]
Amount = Annotated[float, Field(gt=0), NO_BOOLEAN]

_NULL_IS_0 = BeforeValidator(lambda value: 0 if value is None else value)


def _plausible(moment: datetime) -> datetime:
    """A date written as 20260214 would otherwise pass for an epoch time."""
    if not 2000 <= moment.year < 2200:
        raise ValueError("must be between the years 2000 and 2199, in ISO 8601 or as an epoch time")
    return moment


SignalTime = Annotated[Instant, AfterValidator(_plausible)]


class Signal(Value):
    """What a strategy proposes to do."""

    event_type: EventType
    symbol: Symbol
    signal_direction: Direction
    entry_price: Amount
    size: Amount
    liquidation_price: Amount | None = None
    ts_utc: SignalTime
    source: Source


class Indicators(Value):
    """From one timeframe's closed candles. Null where there were too few."""

    candles: int
    closed_at: Instant
    close: float
    ema_9: float | None
    ema_21: float | None
    ema_50: float | None
    macd: float | None
    macd_signal: float | None
    macd_histogram: float | None
    rsi_14: float | None
    atr_14: float | None


class Derivatives(Value):
    funding_rate: float | None
    open_interest: float | None
    mark_price: float | None
    oracle_price: float | None


class QualityFlags(Value):
    missing_data: list[str] = Field(default_factory=list)
    stale_data: list[str] = Field(default_factory=list)
    provider_errors: list[str] = Field(default_factory=list)


class Enrichment(Value):
    """The market when a signal was looked at. Prices are in the units of the signal's symbol."""

    feature_profile: FeatureProfile
    coin: str = Field(description="The symbol in the exchange's spelling")
    mid_price: float
    spread_bps: float | None
    drift_bps: float = Field(description="How far the mid price is above the entry price")
    signal_age_seconds: float
    timeframes: dict[str, Indicators]
    derivatives: Derivatives | None = None
    quality_flags: QualityFlags


class EntryPlan(Value):
    type: Annotated[Literal["market", "limit"], AS_LOWER]
    offset_bps: Annotated[float, Field(ge=-10_000, le=10_000), NO_BOOLEAN, _NULL_IS_0] = 0


class RiskPlan(Value):
    stop_method: Annotated[Literal["fixed", "atr", "trailing"], AS_LOWER]
    stop_level: Amount | None = None
    atr_multiple: Amount | None = None
    trail_pct: Annotated[Amount, Field(le=100)] | None = None


class Decision(Value):
    """What a model advises the signal's followers to do."""

    decision: Action
    confidence: Annotated[float, Field(ge=0, le=1), NO_BOOLEAN]
    entry_plan: EntryPlan | None = None
    risk_plan: RiskPlan | None = None
    size_pct: Annotated[float, Field(ge=0, le=100), NO_BOOLEAN]
    reasons: list[Annotated[str, Field(min_length=1)]] = Field(min_length=1)


class Shown(Value):
    """Exactly what a model was given."""

    instructions: str
    data: str


class ShownByDigest(Value):
    """The same, with the instructions stored apart because every signal repeats them."""

    instructions_sha256: str
    data: str


class Answer(Value):
    """A decision, and how it came about."""

    decision: Decision
    model_version: str
    latency_ms: int
    tokens_used: int
    shown: Shown | ShownByDigest
