"""Each command against the stand-in: what is asked of freqtrade, and what the ack says."""

import asyncio
from datetime import UTC, datetime

import aiohttp
import pytest
from yarl import URL

from botplane.client.commands import Command, CommandFailed
from botplane.client.freqtrade.api import Api
from botplane.client.freqtrade.handlers import Handlers
from botplane.client.freqtrade.monitor import Monitor, Patience
from botplane.client.freqtrade.settings import Access
from tests.support.waiting import soon

EXIT_ALL = "forceexit all market"
PATIENT = Patience(between_looks=0.01)
BRIEF = Patience(between_looks=0.01, command=0.1, one_pass=0.05)


@pytest.fixture
async def order(freqtrade):
    async with aiohttp.ClientSession() as session:
        api = Api(Access(URL(freqtrade.url), freqtrade.username, freqtrade.password), session)

        async def order(kind, patience=PATIENT, **payload):
            handlers = Handlers(api, Monitor(api, patience, lambda _: None), patience)
            now = datetime.now(UTC)
            command = Command(id="1", type=kind, payload=payload, issued_at=now, expires_at=now)
            return await handlers.handle(command)

        yield order


async def test_stop_counts_positions_also_when_it_was_stopped_already(freqtrade, order):
    assert await order("STOP") == "freqtrade is stopped. 0 positions are left unmanaged"
    freqtrade.enter()
    assert await order("STOP") == "freqtrade is stopped. 1 position is left unmanaged"
    freqtrade.overrides["status"] = 500, None
    assert "left unmanaged. They could not be counted" in await order("STOP")


@pytest.mark.parametrize("state", ["reload_config", "", "stopped"])
async def test_stop_waits_until_freqtrade_has_loaded_which_would_undo_it(freqtrade, order, state):
    freqtrade.restart(state)
    freqtrade.has_pairs = False
    stopping = asyncio.create_task(order("STOP"))
    await soon(lambda: freqtrade.looks > 2)
    assert freqtrade.posts == []
    freqtrade.state, freqtrade.has_pairs = "running", True
    await stopping
    assert freqtrade.state == "stopped"


async def test_stop_is_sent_also_when_freqtrade_cannot_be_looked_at(freqtrade, order):
    freqtrade.overrides["health"] = 500, None
    with pytest.raises(CommandFailed, match=r"told to stop, but .* /health with HTTP 500"):
        await order("STOP", BRIEF)
    assert freqtrade.state == "stopped"


@pytest.mark.parametrize(("kind", "path"), [("STOP", "stop"), ("SAFE_MODE", "pause")])
async def test_a_yes_with_no_effect_is_a_failure(freqtrade, order, kind, path):
    freqtrade.overrides[path] = 200, {"status": "at once"}
    with pytest.raises(CommandFailed, match="freqtrade is running, and not"):
        await order(kind)


async def test_a_lost_reply_is_neither_a_failure_nor_asked_for_again(freqtrade, order):
    freqtrade.enter()
    freqtrade.unanswered = {"pause", "forceexit", "stop"}
    assert "1 was closed" in await order("FLATTEN")
    assert "is stopped" in await order("STOP")
    assert freqtrade.posts == ["pause", EXIT_ALL, "stop"]


async def test_start_fails_unless_the_loop_takes_it_up(freqtrade, order):
    freqtrade.state, freqtrade.hung = "stopped", True
    with pytest.raises(CommandFailed, match="its loop has not begun"):
        await order("START", BRIEF)
    freqtrade.startup = freqtrade.last_pass = freqtrade.last_pass - 3600
    with pytest.raises(CommandFailed, match="has been stuck"):
        await order("START")


async def test_safe_mode_pauses_and_keeps_the_positions(freqtrade, order):
    freqtrade.enter(adding=True)
    assert await order("SAFE_MODE") == (
        "freqtrade is paused, and enters no new trades. "
        "1 position is open, and 1 entry order may still fill"
    )
    assert (freqtrade.state, freqtrade.posts) == ("paused", ["pause"])
    freqtrade.hung = True
    assert "Its loop has finished no pass since" in await order("SAFE_MODE", BRIEF)


@pytest.mark.parametrize("kind", ["SAFE_MODE", "FLATTEN"])
async def test_a_stopped_bot_is_not_started_for_nothing(freqtrade, order, kind):
    freqtrade.state = "stopped"
    assert "is stopped, and was left so" in await order(kind)
    assert freqtrade.posts == []


async def test_safe_mode_undoes_a_start_that_it_caused(freqtrade, order):
    freqtrade.on_pass = lambda: setattr(freqtrade, "state", "stopped")  # just after our look
    assert "is stopped" in await order("SAFE_MODE")
    assert (freqtrade.state, freqtrade.posts) == ("stopped", ["pause", "stop"])


async def test_flatten_closes_what_exit_all_leaves(freqtrade, order):
    freqtrade.enter()
    freqtrade.enter(filled=False)
    freqtrade.enter(adding=True)

    def enter_late():
        if EXIT_ALL in freqtrade.posts:
            freqtrade.enter()
            freqtrade.on_pass = lambda: None

    freqtrade.on_pass = enter_late
    assert await order("FLATTEN") == (
        "freqtrade has no open trades: 4 were closed. It is paused until START"
    )
    assert freqtrade.posts == ["pause", EXIT_ALL, "forceexit 3 market", "forceexit 4 market"]
    assert (freqtrade.state, freqtrade.trades) == ("paused", [])


async def test_flatten_says_when_the_pass_under_way_has_not_ended(freqtrade, order):
    freqtrade.hung = True
    assert "has finished no pass since, and may yet enter one" in await order("FLATTEN", BRIEF)


async def test_flatten_leaves_unfilled_exits_alone_and_fails(freqtrade, order):
    freqtrade.enter()
    freqtrade.exits = "wait"
    with pytest.raises(CommandFailed, match=r"1 trade is still open \(BTC.*have not filled"):
        await order("FLATTEN", BRIEF, ordertype="limit")
    assert freqtrade.posts == ["pause", "forceexit all limit"]


async def test_a_failed_flatten_says_why_and_stops_a_stopped_bot_again(freqtrade, order):
    freqtrade.enter()
    freqtrade.state, freqtrade.exits = "stopped", "vetoed"
    with pytest.raises(CommandFailed, match=r"is stopped again.*still open.*confirm_trade_exit"):
        await order("FLATTEN")
    freqtrade.overrides["forceexit"] = 502, {"error": "Error querying /api/v1/forceexit: No funds"}
    with pytest.raises(CommandFailed, match="HTTP 502: No funds"):
        await order("FLATTEN")
    assert freqtrade.state == "stopped"


async def test_flatten_exits_even_if_it_cannot_see_the_trades(freqtrade, order):
    freqtrade.enter()
    freqtrade.overrides["status"] = 500, None
    with pytest.raises(CommandFailed, match="/status with HTTP 500"):
        await order("FLATTEN")
    assert freqtrade.trades == []


async def test_an_unknown_order_type_does_nothing(freqtrade, order):
    with pytest.raises(CommandFailed, match="must be market or limit"):
        await order("FLATTEN", ordertype=["stop"])
    assert freqtrade.posts == []
