"""Saving the state that a ticker already holds stores nothing, and no other save is left out."""

import random
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from botplane.core.errors import LogUnavailable
from botplane.core.log.log import Log
from botplane.events.accounts import STATES, TickerState
from botplane.http.routes.accounts.saving import StateSaver
from tests.support.accounts import Bot

NO_LIMITS = SimpleNamespace(storing=lambda *_: nullcontext())


def states(**by_ticker):
    return [
        TickerState(account_id="a", symbol=t, ticker_id=t, state=s) for t, s in by_ticker.items()
    ]


async def stored(log, after=0):
    """Each save, as a dict."""
    saves = log.between(STATES, after, (await log.head(STATES)).seq)
    return [{s.ticker_id: s.state for s in STATES.read(m).event.states} async for m in saves]


def test_it_is_answered_as_any_save_is(server):
    bot = Bot(server)
    both = bot.item({"n": 1}), bot.item({"n": 2}, "TSLA")
    first = bot.save(*both)
    assert bot.save(*both) == first
    assert bot.save(bot.item({"n": 9}), both[0], bot.item({"n": 3}, "TSLA"))["success"]
    assert bot.accounts()[0]["botState"] == {"AAPL": {"n": 1}, "TSLA": {"n": 3}}
    server.settle()
    saves = server.get("/api/v1/log", bot_id=bot.slug, type="state.saved")["items"]
    symbols = [[each["symbol"] for each in save["data"]["states"]] for save in saves]
    assert symbols == [["TSLA"], ["AAPL", "TSLA"]]


async def test_processes_that_come_and_go_store_exactly_the_changes(log):
    """With no database at all."""
    chance, savers = random.Random(15), [StateSaver(log, NO_LIMITS) for _ in range(3)]
    held, changes = {}, []
    for _ in range(400):
        if chance.random() < 0.05:
            savers[chance.randrange(3)] = StateSaver(log, NO_LIMITS)
        tickers = chance.choices("wxyz", (1, 4, 20, 20), k=2)
        save = {ticker: chance.choice("AAB") for ticker in tickers}
        await chance.choices(savers, (1, 10, 10))[0].save("bot", states(**save))
        if change := {t: state for t, state in save.items() if held.get(t) != state}:
            changes.append(change)
        held |= save
    assert await stored(log) == changes


async def test_a_state_from_long_ago_is_found_after_a_restart(log):
    await (saver := StateSaver(log, NO_LIMITS)).save("bot", states(old="A"))
    for number in range(400):
        await saver.save("bot" if number % 2 else "other", states(busy=str(number)))
    await StateSaver(log, NO_LIMITS).save("bot", states(old="A", new="A"))
    assert await stored(log, after=401) == [{"new": "A"}]


async def test_a_state_from_long_ago_is_stored_again_if_another_process_has_replaced_it(log):
    ours, other = StateSaver(log, NO_LIMITS), StateSaver(log, NO_LIMITS)
    await other.save("bot", states(x="flat"))
    await other.save("bot", states(y="A"))
    await ours.save("bot", states(y="B"))
    await other.save("bot", states(x="long"))
    await ours.save("bot", states(x="flat"))
    assert await stored(log, after=3) == [{"x": "long"}, {"x": "flat"}]


async def test_a_save_that_got_no_answer_cannot_outlast_a_return_to_the_old_state(log, monkeypatch):
    await (saver := StateSaver(log, NO_LIMITS)).save("bot", states(x="A"))

    async def unanswered(*_, **__):
        raise LogUnavailable("NATS did not answer")

    with monkeypatch.context() as patch:
        patch.setattr(Log, "append", unanswered)
        with pytest.raises(LogUnavailable):
            await saver.save("bot", states(x="B"))
    await saver.save("bot", states(x="A"))
    assert await stored(log) == [{"x": "A"}] * 2  # so NATS would refuse B if it came late
