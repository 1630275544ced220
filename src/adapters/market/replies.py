"""Hyperliquid's replies, read by pure functions that raise `Failed` for a malformed one."""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    Field,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from ...core.log.inputs import NO_BOOLEAN
from .errors import provider_error

T = TypeVar("T")


def _or_none(value: Any, read: ValidatorFunctionWrapHandler) -> Any:
    try:
        return read(value)
    except ValidationError:
        return None


OR_NONE = WrapValidator(_or_none)

# Far wider than any market, and narrow enough that nothing computed from them overflows.
Price = Annotated[float, Field(ge=1e-18, le=1e18), NO_BOOLEAN]
Quantity = Annotated[float, Field(ge=0, le=1e24), NO_BOOLEAN]
Rate = Annotated[float, Field(ge=-1e6, le=1e6), NO_BOOLEAN]
Milliseconds = Annotated[int, Field(ge=0, le=10**14)]


class Coin(BaseModel):
    name: str = Field(pattern=r"^[^\x00-\x1f\x7f]{1,64}$")
    delisted: bool | None = Field(default=None, alias="isDelisted")


class Context(BaseModel):
    funding_rate: Annotated[Rate | None, OR_NONE] = Field(default=None, alias="funding")
    open_interest: Annotated[Quantity | None, OR_NONE] = Field(default=None, alias="openInterest")
    mark_price: Annotated[Price | None, OR_NONE] = Field(default=None, alias="markPx")
    oracle_price: Annotated[Price | None, OR_NONE] = Field(default=None, alias="oraclePx")


class Candle(BaseModel):
    coin: str = Field(alias="s")
    interval: str = Field(alias="i")
    last_ms: Milliseconds = Field(alias="T")
    open: Price = Field(alias="o")
    high: Price = Field(alias="h")
    low: Price = Field(alias="l")
    close: Price = Field(alias="c")


@dataclass(frozen=True)
class Book:
    bid: float | None
    ask: float | None
    time_ms: int


class _Level(BaseModel):
    px: Price


class _Book(BaseModel):
    coin: str
    time: Milliseconds
    levels: tuple[list[_Level], list[_Level]]


class Meta(BaseModel):
    universe: list[Coin] = Field(min_length=1, max_length=10_000, fail_fast=True)


_COINS = TypeAdapter(tuple[Meta, list[Annotated[Context | None, OR_NONE]]])
_MIDS = TypeAdapter(dict[str, Annotated[Price | None, OR_NONE]])
_BOOK: TypeAdapter[_Book | None] = TypeAdapter(_Book | None)
_CANDLES: TypeAdapter[list[Candle]] = TypeAdapter(Annotated[list[Candle], Field(fail_fast=True)])


def read_coins(raw: bytes) -> tuple[list[Coin], dict[str, Context]]:
    """Contexts belong to coins by position, so none is trusted if the counts differ."""
    meta, contexts = _read(_COINS, raw, "list of coins")
    pairs = zip(meta.universe, contexts, strict=True) if len(contexts) == len(meta.universe) else ()
    return meta.universe, {coin.name: context for coin, context in pairs if context}


def read_mids(raw: bytes) -> dict[str, float]:
    return {coin: mid for coin, mid in _read(_MIDS, raw, "list of prices").items() if mid}


def read_book(raw: bytes, coin: str) -> Book | None:
    book = _read(_BOOK, raw, "book")
    if book is None:
        return None
    if book.coin != coin:
        raise provider_error("The exchange sent another coin's book")
    bids, asks = ([level.px for level in side] for side in book.levels)
    return Book(max(bids, default=None), min(asks, default=None), book.time)


def read_candles(raw: bytes, coin: str, interval: str) -> list[Candle]:
    """Oldest first, each once."""
    candles = _read(_CANDLES, raw, "list of candles")
    if any((c.coin, c.interval) != (coin, interval) or c.low > c.high for c in candles):
        raise provider_error("The exchange's list of candles is malformed")
    by_time = {candle.last_ms: candle for candle in candles}
    return [by_time[time] for time in sorted(by_time)]


def _read(shape: TypeAdapter[T], raw: bytes, what: str) -> T:
    try:
        return shape.validate_json(raw)
    except ValidationError:
        raise provider_error(f"The exchange's {what} is malformed") from None
