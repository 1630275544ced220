"""Reads what TradingView and its kind post as a signal, and refuses what could mean two things."""

import json
import re
from collections import Counter
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field

from ...core.errors import Invalid, printable
from ...core.log import inputs
from ...core.log.events import Value
from ...core.log.inputs import AS_LOWER
from ...events.signals.values import (
    Amount,
    Direction,
    EventType,
    SignalTime,
    Source,
    Symbol,
)

Side = Annotated[Literal["buy", "sell", "long", "short", "close_long", "close_short"], AS_LOWER]

_PLACEHOLDER = re.compile(r"\{\{[^{}:]{1,100}\}\}")
_NAME = re.compile(r'"([^"\\]{1,80})"\s{0,8}:')
_OPENS = {"buy": "long", "sell": "short"}
_CLOSES = {"buy": "close_short", "sell": "close_long"}


class Webhook(Value):
    """It needs a symbol, a side, a price and a size, each under any of its names."""

    symbol: Symbol | None = None
    ticker: Symbol | None = None
    signal_direction: Direction | None = None
    action: Side | None = None
    side: Side | None = None
    market_position: Annotated[Literal["long", "short", "flat"], AS_LOWER] | None = Field(
        None, description="The position after the order"
    )
    event_type: EventType | None = None
    entry_price: Amount | None = None
    price: Amount | None = None
    close: Amount | None = None
    size: Amount | None = None
    contracts: Amount | None = None
    quantity: Amount | None = None
    qty: Amount | None = None
    liquidation_price: Amount | None = None
    ts_utc: SignalTime | None = None
    time: SignalTime | None = Field(None, description="By default, now")
    source: Source | None = Field(None, description="The bot's id")
    idempotency_key: str | None = None

    @property
    def timed(self) -> bool:
        return bool(self.ts_utc or self.time)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


_SPELLINGS = {_letters(name): name for name in Webhook.model_fields}


def read(raw: bytes) -> Webhook:
    _refuse_placeholder(raw)
    webhook = inputs.parse(Webhook, raw)
    with suppress(ValueError):  # the names are all that is wanted of this second reading
        pairs = json.loads(raw, object_pairs_hook=list, parse_int=str)
        _refuse_unclear_names(Counter(name for name, _ in pairs))
        if webhook.market_position is None:
            _refuse_position_elsewhere(json.loads(raw, parse_int=str))
    return webhook


def _refuse_placeholder(raw: bytes) -> None:
    """Looks at the text, since one that stands for a number leaves no valid JSON."""
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    if found := _PLACEHOLDER.search(text):
        names = _NAME.findall(text[: found.start()][-1000:]) or ["body"]
        raise Invalid.field(names[-1], f"the placeholder {printable(found[0])} was not filled in")


def _refuse_unclear_names(names: Counter[str]) -> None:
    """To pass over a `marketPosition` would turn a close into an entry."""
    for name, times in names.items():
        known = _SPELLINGS.get(_letters(name))
        if known and known != name:
            raise Invalid.field(name, f"must be spelled {known}")
        if known and times > 1:
            raise Invalid.field(name, "is given more than once")


def _refuse_position_elsewhere(body: dict[str, Any]) -> None:
    """TradingView calls it `strategy.market_position`, and senders copy that name."""
    names = list(body)
    for outer, value in body.items():
        if isinstance(value, dict):
            names += (f"{outer}.{inner}" for inner in value)
    for name in names:
        if _letters(name) == "strategymarketposition":
            raise Invalid.field(name, "must be given as market_position, beside the action")
        if _letters(name) == "reduceonly" and str(body.get(name)).lower() not in ("false", "0"):
            raise Invalid.field(name, "is not read: send market_position to say that it is a close")


def signal_fields(webhook: Webhook, now: datetime) -> dict[str, Any]:
    given = {name: value for name, value in vars(webhook).items() if value is not None}
    symbol = _required(given, "ticker", "symbol")
    direction = _direction(given)
    return {
        "event_type": _event_type(given, direction),
        "symbol": symbol,
        "signal_direction": direction,
        "entry_price": _required(given, "price", "close", "entry_price"),
        "size": _required(given, "contracts", "quantity", "qty", "size"),
        "liquidation_price": webhook.liquidation_price,
        "ts_utc": _agreed(given, "time", "ts_utc") or now,
        "source": webhook.source,
        "idempotency_key": webhook.idempotency_key,
    }


def _agreed(given: dict[str, Any], *names: str) -> Any:
    """The one value that these names have, or None."""
    present = [name for name in names if name in given]
    for name in present[1:]:
        if given[name] != given[present[0]]:
            raise Invalid.field(name, f"does not agree with {present[0]}: send only one of them")
    return given[present[0]] if present else None


def _required(given: dict[str, Any], name: str, *others: str) -> Any:
    if (value := _agreed(given, name, *others)) is None:
        raise Invalid.field(name, f"is required, under this name or as {' or '.join(others)}")
    return value


def _direction(given: dict[str, Any]) -> str:
    names, position = ("action", "side", "signal_direction"), given.get("market_position")
    meant = {name: _meaning(given[name], position) for name in names if name in given}
    direction: str = _required(meant, *names)
    if direction in ("long", "short") and position not in (None, direction):
        raise Invalid.field("market_position", f"is {position}, but the signal opens a {direction}")
    return direction


def _meaning(side: str, position: str | None) -> str:
    if side not in _OPENS:
        return side
    return _OPENS[side] if position in (None, _OPENS[side]) else _CLOSES[side]


def _event_type(given: dict[str, Any], direction: str) -> str:
    """Beside `signal_direction` alone it is taken as it is, as the contract's route takes it."""
    implied = "CLOSE_SIGNAL" if direction.startswith("close") else "OPEN_SIGNAL"
    stated: str = given.get("event_type", implied)
    if stated != implied and given.keys() & {"action", "side"}:
        raise Invalid.field("event_type", f"is {stated}, but the side means {direction}")
    return stated
