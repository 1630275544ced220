"""The market adapter, against a stand-in for the exchange."""

import asyncio
import socket
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from botplane.adapters.market import Market, Paced
from botplane.adapters.market.clock import Clock
from botplane.core.errors import Failed
from botplane.events.signals.values import Enrichment, QualityFlags, Signal
from tests.support.exchange import Exchange, candle
from tests.support.signals import EXAMPLE
from tests.support.waiting import soon

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)
WEIGHTS = {"allMids": 2, "l2Book": 2, "metaAndAssetCtxs": 20, "candleSnapshot": 23}
COINS = "metaAndAssetCtxs"

perps = pytest.mark.parametrize("profile", ["crypto_perps_v1"])


@pytest.fixture
def time():
    return SimpleNamespace(now=NOON.timestamp() + 60)


@pytest.fixture
def clock(time):
    return Clock(wall=lambda: time.now, steady=lambda: time.now)


@pytest.fixture
def exchange(clock):
    with Exchange(clock.wall) as exchange:
        yield exchange


@pytest.fixture
def profile():
    return "trend_follow_v1"


@asynccontextmanager
async def opened(url, profile="trend_follow_v1", **options):
    market = Market(url, profile, **options)
    try:
        yield market
    finally:
        await market.close()


@pytest.fixture
async def market(exchange, profile, clock):
    async with opened(exchange.url, profile, clock=clock) as market:
        yield market


def signal(symbol="BTC", entry_price=40000):
    return Signal(
        event_type="OPEN_SIGNAL",
        symbol=symbol,
        signal_direction="long",
        entry_price=entry_price,
        size=1,
        ts_utc=NOON,
        source="test",
    )


async def failure(market, symbol="BTC"):
    with pytest.raises(Failed) as caught:
        await market.enrich(signal(symbol))
    return caught.value


def asked(exchange):
    """The requests since the last call."""
    requests, exchange.requests = exchange.requests, []
    return sorted(body.get("req", {}).get("interval", body["type"]) for body in requests)


async def test_a_signal_gets_the_price_and_three_timeframes_of_closed_candles(market):
    found = await market.enrich(signal("BTC-PERP"))
    assert (found.coin, found.derivatives, found.quality_flags) == ("BTC", None, QualityFlags())
    numbers = found.mid_price, found.spread_bps, found.drift_bps, found.signal_age_seconds
    assert numbers == pytest.approx((42000, 1, 500, 60))
    assert list(found.timeframes) == ["15m", "1h", "4h"]
    assert {(i.candles, i.closed_at) for i in found.timeframes.values()} == {(178, NOON)}
    last = candle("BTC", "1h", int(NOON.timestamp() - 3600) * 1000, 42000)
    assert found.timeframes["1h"].close == float(last["c"])


@pytest.mark.parametrize("ending", ["/", "/info", "/info/"])
async def test_the_address_may_end_in_a_slash_or_info(ending):
    with Exchange() as exchange:
        async with opened(exchange.url + ending) as market:
            assert (await market.enrich(signal())).quality_flags == QualityFlags()


@perps
async def test_numbers_are_in_the_units_of_the_symbol(market, exchange):
    lot = await market.enrich(signal("1000PEPEUSDT", 0.012))
    one = await market.enrich(signal("PEPE", 0.000012))
    assert {body.get("req", body).get("coin") for body in exchange.requests} == {None, "kPEPE"}
    assert (lot.drift_bps, one.drift_bps) == pytest.approx((0, 0), abs=1e-6)
    assert one.timeframes["4h"].atr_14 == pytest.approx(lot.timeframes["4h"].atr_14 / 1000)
    assert list(dict(lot.derivatives).values()) == [0.0000125, 5000, 0.012, 0.012]
    assert list(dict(one.derivatives).values()) == pytest.approx([0.0000125, 5e6, 12e-6, 12e-6])


async def test_drift_is_finite_for_any_entry_price(market):
    drifts = [(await market.enrich(signal("BTC", p))).drift_bps for p in (1e-320, 1e308)]
    assert drifts == [1e12, -10_000]


async def test_unknown_coins_are_permanent_and_refresh_the_list_only_now_and_then(
    market, exchange, time
):
    exchange.delisted.add("SOL")
    for symbol in ("NEW", "NEW-PERP", "SOL"):
        failed = await failure(market, symbol)
        assert (failed.code, failed.permanent) == ("UNKNOWN_SYMBOL", True)
    assert asked(exchange) == [COINS]
    exchange.prices["NEW"] = 3.0
    time.now += 15
    assert (await market.enrich(signal("NEW"))).mid_price == pytest.approx(3)


async def test_an_old_list_still_finds_coins_but_condemns_none(market, exchange, time):
    await market.enrich(signal())
    exchange.failing[COINS] = 503
    time.now += 300
    flags = (await market.enrich(signal())).quality_flags
    assert flags == QualityFlags(provider_errors=["coins: The exchange answered 503"])
    assert (await failure(market, "NEW")).code == "PROVIDER_ERROR"


async def test_a_failing_timeframe_is_flagged_and_asked_for_again(market, exchange):
    exchange.failing["1h"] = 500
    found = await market.enrich(signal())
    assert list(found.timeframes) == ["15m", "4h"]
    assert found.quality_flags == QualityFlags(
        missing_data=["candles_1h"], provider_errors=["candles_1h: The exchange answered 500"]
    )
    exchange.failing.clear()
    assert (await market.enrich(signal())).quality_flags == QualityFlags()


async def test_few_old_or_no_candles_are_flagged(market, exchange, time):
    exchange.edits = {"15m": lambda c: c[:-2], "1h": lambda c: c[-41:], "4h": lambda c: c[-1:]}
    assert (await market.enrich(signal())).quality_flags == QualityFlags(
        missing_data=["ema_50_1h", "candles_4h"], stale_data=["candles_15m"]
    )
    exchange.edits.clear()
    time.now += 30
    assert (await market.enrich(signal())).quality_flags.stale_data == []


@pytest.mark.parametrize(
    ("edit", "stale", "errors"),
    [
        (lambda book: book | {"levels": [book["levels"][0], []]}, [], 0),
        (lambda book: book | {"levels": book["levels"][::-1]}, [], 0),
        (lambda book: book | {"time": book["time"] - 11_000}, ["book"], 0),
        (lambda book: None, [], 0),
        (lambda book: b"<html>", [], 1),
    ],
    ids=["one-sided", "crossed", "old", "null", "malformed"],
)
async def test_without_a_good_book_the_price_comes_from_the_list(
    market, exchange, edit, stale, errors
):
    exchange.edits["l2Book"] = edit
    found = await market.enrich(signal())
    flags = found.quality_flags
    assert (found.mid_price, found.spread_bps, flags.missing_data) == (42000, None, ["spread_bps"])
    assert (flags.stale_data, len(flags.provider_errors)) == (stale, errors)


@perps
async def test_null_context_fields_are_flagged(market, exchange):
    exchange.edits[COINS] = lambda reply: [reply[0], [c | {"markPx": None} for c in reply[1]]]
    found = await market.enrich(signal())
    assert found.quality_flags.missing_data == ["mark_price"]
    assert (found.derivatives.mark_price, found.derivatives.oracle_price) == (None, 42000)


@pytest.mark.parametrize(
    ("edits", "says"),
    [
        ({"candleSnapshot": lambda _: []}, "no candles"),
        ({"candleSnapshot": lambda _: None}, "malformed"),
        ({"l2Book": lambda _: None, "allMids": lambda _: {}}, "no current price"),
        ({COINS: lambda _: [{"universe": []}, []]}, "malformed"),
        ({COINS: lambda _: b"[" * 100_000}, "malformed"),
        ({COINS: lambda _: b" " * 2_000_000}, "too large"),
    ],
)
async def test_no_price_no_candles_or_no_list_fails_until_it_is_back(
    market, exchange, time, edits, says
):
    exchange.edits = edits
    failed = await failure(market)
    assert (failed.code, failed.permanent) == ("PROVIDER_ERROR", False)
    assert says in failed.message
    exchange.edits = {}
    time.now += 1
    assert (await market.enrich(signal())).quality_flags == QualityFlags()


async def test_an_outage_is_neither_retried_nor_remembered(market, exchange):
    exchange.fail_with = 503
    assert {(await failure(market)).code for _ in range(12)} == {"PROVIDER_ERROR"}
    assert asked(exchange) == [COINS] * 12
    exchange.fail_with = None
    assert (await market.enrich(signal())).coin == "BTC"


async def test_a_refused_connection_costs_no_weight():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        async with opened(url) as market:
            assert {(await failure(market)).code for _ in range(30)} == {"PROVIDER_ERROR"}


async def test_a_silent_exchange_times_out(exchange):
    exchange.hold()
    async with opened(exchange.url, timeout=0.2) as market:
        assert (await failure(market)).message == "The exchange did not answer in 0.2 s"


async def test_each_answer_is_kept_for_as_long_as_it_is_fresh(market, exchange, time):
    async def at(seconds):
        time.now = NOON.timestamp() + seconds
        await market.enrich(signal())
        return asked(exchange)

    assert await at(60) == ["15m", "1h", "4h", "l2Book", COINS]
    assert await at(60.9) == []
    assert await at(61) == ["l2Book"]
    assert await at(901) == ["l2Book", COINS]
    assert await at(902) == ["15m", "l2Book"]
    assert await at(3602) == ["15m", "1h", "l2Book", COINS]


async def test_callers_share_requests_and_one_may_leave(market, exchange):
    exchange.hold("candleSnapshot")
    first, *others = (asyncio.create_task(market.enrich(signal())) for _ in range(50))
    await soon(lambda: len(exchange.requests) == 4)
    first.cancel()
    await asyncio.wait([first])
    exchange.release()
    assert {found.coin for found in await asyncio.gather(*others)} == {"BTC"}
    assert asked(exchange) == ["15m", "1h", "4h", "l2Book", COINS]


async def test_the_price_is_from_after_the_wait_for_candles(market, exchange, time):
    exchange.hold("4h")
    waiting = asyncio.create_task(market.enrich(signal()))
    await soon(lambda: len(exchange.requests) >= 4)
    time.now += 8
    exchange.prices["BTC"] = 43000.0
    exchange.release()
    assert (await waiting).mid_price == pytest.approx(43000)


async def test_closing_fails_those_who_wait_and_those_who_come_later(market, exchange):
    exchange.hold()
    waiting = asyncio.create_task(failure(market))
    await soon(lambda: exchange.requests)
    await market.close()
    assert (await waiting).code == (await failure(market)).code == "PROVIDER_ERROR"


@pytest.mark.parametrize("refused", [COINS, "1h", "l2Book"])
async def test_a_429_stops_all_requests_for_as_long_as_it_says(market, exchange, time, refused):
    exchange.failing[refused], exchange.retry_after = 429, 20
    failed = await failure(market)
    assert (type(failed), failed.code, failed.retry_after) == (Failed, "RATE_LIMITED", 20)
    exchange.failing.clear()
    time.now += 5
    held = await failure(market, "ETH")
    assert (type(held), held.code, held.retry_after) == (Paced, "RATE_LIMITED", 15)
    assert "ETH" not in str(exchange.requests)
    time.now += 15
    assert (await market.enrich(signal())).quality_flags == QualityFlags()


@perps
async def test_a_burst_of_many_coins_gets_through_within_the_budget(market, exchange, time):
    waiting, served = list(exchange.prices)[:30], []
    while waiting:
        calls = (market.enrich(signal(coin)) for coin in waiting)
        results = await asyncio.gather(*calls, return_exceptions=True)
        done = [found for found in results if isinstance(found, Enrichment)]
        paced = [found for found in results if isinstance(found, Paced)]
        assert done
        assert len(done) + len(paced) == len(waiting)
        assert all(found.quality_flags == QualityFlags() for found in done)
        assert sum(WEIGHTS[body["type"]] for body in exchange.requests) <= 1200
        exchange.requests.clear()
        served.append(len(done))
        waiting = [coin for coin in waiting if coin not in {found.coin for found in done}]
        time.now += max((held.retry_after for held in paced), default=0)
    assert served == [12, 12, 6]


async def test_busy_coins_keep_their_prices_and_leave_budget_for_a_new_one(market, exchange, time):
    for _ in range(58):
        calls = (market.enrich(signal(coin)) for coin in ("BTC", "ETH", "SOL", "kPEPE", "OP"))
        found = await asyncio.gather(*calls)
        time.now += 1
    assert (found[0].mid_price, found[0].quality_flags.missing_data) == (42000, ["spread_bps"])
    assert len((await market.enrich(signal("ARB"))).timeframes) == 3
    assert sum(WEIGHTS[body["type"]] for body in exchange.requests) <= 1200


async def test_retries_of_a_failing_coin_leave_the_budget_to_the_others(market, exchange, time):
    def about(symbol):
        return market.enrich(Signal(**EXAMPLE | {"symbol": symbol}))

    exchange.failing["candleSnapshot"] = 503
    for _ in range(100):
        time.now += 0.5
        with pytest.raises(Failed):
            await about("SOL")
    exchange.failing.clear()
    for symbol in ("BTC", "ETH", "ADA", "APE"):
        assert (await about(symbol)).coin == symbol
    time.now += 4
    assert len((await about("SOL")).timeframes) == 3
