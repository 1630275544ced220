"""The market adapter's parts that need no exchange: symbols, replies, the budget, the cache."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botplane.adapters.market import Paced
from botplane.adapters.market.budget import Budget
from botplane.adapters.market.cache import Cache
from botplane.adapters.market.client import read_pause
from botplane.adapters.market.feed import WEIGHTS
from botplane.adapters.market.replies import (
    Book,
    Coin,
    Context,
    read_book,
    read_candles,
    read_coins,
    read_mids,
)
from botplane.adapters.market.symbols import Listing, Symbols
from botplane.core.errors import Failed

LISTED = ["BTC", "kPEPE", "KAITO", "PERP", "FD", "FDUSD", "OLD", "kDOGS", "DOGS", "BONK", "1INCH"]
SYMBOLS = Symbols(
    [Coin(name=name) for name in LISTED]
    + [Coin(name=name, isDelisted=True) for name in ("FTM", "OLDUSD", "kLUNC")]
)


@pytest.mark.parametrize(
    ("spellings", "coin", "scale"),
    [
        ("BTC btc BTC-PERP BTCUSDT BTC-USD BTC/USDT:USDT BTCUSDT.P", "BTC", 1),
        ("btc_usdc BTC-USDT-SWAP BTCUSD_PERP BTC-PERPETUAL BTC/USD:BTC", "BTC", 1),
        ("kPEPE KPEPE kpepe-perp 1000PEPEUSDT PEPE1000USDT KPEPE/USDC:USDC", "kPEPE", 1),
        ("PEPE pepeusdt", "kPEPE", 0.001),
        ("1MPEPE 1000000PEPEUSDT", "kPEPE", 1000),
        ("1000BONKUSDT", "BONK", 1000),
        ("KAITO kaitousdt", "KAITO", 1),
        ("PERP PERP-PERP PERPUSDT", "PERP", 1),
        ("FDUSD FDUSD-PERP FDUSDUSDT FDUSD/USDT", "FDUSD", 1),
        ("FD FD-USD FDUSDT", "FD", 1),
        ("DOGS DOGSUSDT", "DOGS", 1),
        ("kDOGS KDOGSUSDT", "kDOGS", 1),
        ("1INCHUSDT", "1INCH", 1),
    ],
)
def test_symbols_resolve_to_the_exchanges_spelling_and_unit(spellings, coin, scale):
    found = {symbol: SYMBOLS.resolve(symbol) for symbol in spellings.split()}
    assert found == dict.fromkeys(found, Listing(coin, scale))


def test_what_is_not_a_listed_coin_against_the_dollar_does_not_resolve():
    symbols = ["NOPE", "FTM", "FTMUSDT", "OLDUSD", "LUNC", "AITO", "KBTC", "BTC/ETH", "USDT", " "]
    assert [symbol for symbol in symbols if SYMBOLS.resolve(symbol)] == []


def wire(reply):
    return json.dumps(reply).encode()


def bar(hour, **changes):
    times = {"t": hour * 3_600_000, "T": (hour + 1) * 3_600_000 - 1}
    prices = {"o": "10.0", "h": "12.5", "l": "9.5", "c": "11.0"}
    return {**times, "s": "SOL", "i": "1h", **prices, "v": "3.0", "n": 2, **changes}


def test_candles_are_put_in_order_without_repeats():
    candles = read_candles(wire([bar(2), bar(1), bar(2, c="12.0")]), "SOL", "1h")
    assert [(c.last_ms, c.close) for c in candles] == [(7_199_999, 11), (10_799_999, 12)]


@pytest.mark.parametrize(
    "changes",
    [{"c": bad} for bad in ("NaN", "inf", "1e308", "0", "-1", "", None, True)]
    + [{"T": 10**30}, {"s": "ETH"}, {"i": "4h"}, {"l": "13"}],
)
def test_an_impossible_candle_is_a_provider_error(changes):
    with pytest.raises(Failed, match="malformed"):
        read_candles(wire([bar(1, **changes)]), "SOL", "1h")


def test_a_book_gives_its_best_prices():
    bids = [{"px": "99.5", "sz": "1.0", "n": 1}, {"px": "99.0", "sz": "4.0", "n": 2}]
    raw = wire({"coin": "SOL", "time": 7, "levels": [bids, []]})
    assert read_book(raw, "SOL") == Book(99.5, None, 7)
    assert read_book(b"null", "SOL") is None
    with pytest.raises(Failed, match="another coin"):
        read_book(raw, "ETH")


def test_one_bad_number_spoils_no_other():
    assert read_mids(wire({"A": "1.5", "B": "NaN", "C": None, "D": "0.0"})) == {"A": 1.5}
    meta = {"universe": [{"name": "A"}, {"name": "B"}]}
    context = {"funding": "-0.0001", "openInterest": "NaN", "markPx": None, "oraclePx": "2.0"}
    _, contexts = read_coins(wire([meta, [context, None]]))
    assert contexts == {"A": Context(funding=-0.0001, oraclePx=2)}


def test_contexts_that_do_not_line_up_with_the_coins_are_dropped():
    coins, contexts = read_coins(wire([{"universe": [{"name": "A"}, {"name": "B"}]}, [{}]]))
    assert (len(coins), contexts) == (2, {})


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("7", 7), ("Thu, 01 Jan 1970 00:00:30 GMT", 25), ("1e99", 300)]
    + [(nonsense, 10) for nonsense in ("", "soon", "nan", "-4")],
)
def test_retry_after_is_read_within_reason(header, seconds):
    assert read_pause(header, now=5) == seconds


@given(st.lists(st.tuples(st.sampled_from(list(WEIGHTS)), st.integers(1, 60), st.integers(0, 40))))
def test_no_minute_exceeds_the_budget_and_the_wait_it_names_is_enough(bursts):
    now, sent = 0.0, []
    budget = Budget(lambda: now, longest_request=10)
    for kind, count, pause in bursts[:8]:
        for _ in range(count):
            try:
                charge = budget.take(kind, WEIGHTS[kind])
            except Paced as paced:
                now += paced.retry_after
                charge = budget.take(kind, WEIGHTS[kind])
            budget.settle(charge)
            sent.append((now, charge.weight))
            assert sum(weight for at, weight in sent if at > now - 60) <= 1200
        now += pause


def test_a_slow_request_is_charged_until_a_minute_after_its_end():
    now = 0.0
    budget = Budget(lambda: now, longest_request=10)
    charge = budget.take("candleSnapshot", 800)
    now = 8.0
    budget.settle(charge)
    with pytest.raises(Paced) as caught:
        budget.take("candleSnapshot", 800)
    assert caught.value.retry_after == 60


async def test_a_full_cache_drops_what_was_unused_for_longest():
    async def load():
        return "value", 60

    cache = Cache(lambda: 0, size=2)
    for key in "abac":
        await cache.get(key, load).value()
    assert [key in cache for key in "abc"] == [True, False, True]
