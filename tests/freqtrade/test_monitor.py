"""What each look makes of freqtrade's replies, on a clock that the test moves."""

import aiohttp
import pytest
from yarl import URL

from botplane.client.freqtrade.api import Api
from botplane.client.freqtrade.monitor import Monitor, Patience
from botplane.client.freqtrade.settings import Access


@pytest.fixture
async def look(freqtrade, monkeypatch):
    """Gives the heartbeat's status, `after` so many seconds. `look.heartbeat` has the rest."""
    now = 0
    monkeypatch.setattr("botplane.client.freqtrade.monitor.steady", lambda: now)

    async def look(after=1):
        nonlocal now
        now += after
        await monitor.look()
        return look.heartbeat.get("status")

    look.heartbeat = {}
    async with aiohttp.ClientSession() as session:
        api = Api(Access(URL(freqtrade.url), freqtrade.username, freqtrade.password), session)
        monitor = Monitor(api, Patience(), look.heartbeat.update)
        yield look


@pytest.mark.parametrize("state", ["running", "paused"])
async def test_a_loop_that_hangs_is_failing_until_it_goes_on(freqtrade, look, state):
    freqtrade.state = state
    assert await look() == state.upper()
    assert await look() == state.upper()
    freqtrade.hung = True
    assert await look(119) == state.upper()
    assert await look() == "ERROR"
    assert "no pass" in look.heartbeat["message"]
    freqtrade.hung = False
    assert await look() == state.upper()


async def test_a_hang_from_before_the_connector_shows_at_once(freqtrade, look):
    freqtrade.hung = True
    freqtrade.startup = freqtrade.last_pass = freqtrade.last_pass - 3600
    assert await look() == "ERROR"


async def test_so_does_one_in_its_first_pass(freqtrade, look):
    freqtrade.hung = True
    freqtrade.clock -= 3600
    freqtrade.restart()
    freqtrade.startup = freqtrade.clock
    assert await look() == "ERROR"


async def test_a_long_stop_is_no_hang_and_neither_is_the_start_after_it(freqtrade, look):
    freqtrade.startup = freqtrade.last_pass = freqtrade.last_pass - 3600
    freqtrade.state = "stopped"
    assert [await look(), await look(3600)] == ["STOPPED", "STOPPED"]
    freqtrade.state, freqtrade.hung = "running", True
    assert await look(5) == "STOPPED"
    freqtrade.hung = False
    assert await look() == "RUNNING"


async def test_one_that_is_starting_is_not_stopped_and_fails_only_if_it_never_gets_going(
    freqtrade, look
):
    freqtrade.down = True
    assert await look(10) is None
    freqtrade.restart("stopped")
    freqtrade.down, freqtrade.hung, freqtrade.has_pairs = False, True, False
    assert await look() == "STARTING"
    freqtrade.state, freqtrade.has_pairs = "running", True
    assert await look(60) == "STARTING"
    assert await look(60) == "ERROR"


async def test_no_answer_is_failing_after_a_while_and_the_next_start_is_not(freqtrade, look):
    await look()
    freqtrade.down = True
    assert [await look(19), await look(), await look(3600)] == ["RUNNING", "ERROR", "ERROR"]
    assert look.heartbeat["message"].startswith(f"freqtrade does not answer at {freqtrade.url}")
    assert look.heartbeat["version"] == "2026.9"
    freqtrade.restart()
    freqtrade.down, freqtrade.hung = False, True
    assert await look() == "STARTING"


async def test_a_reload_may_keep_the_api_away_for_longer(freqtrade, look):
    await look()
    freqtrade.state = "reload_config"
    assert await look() == "STARTING"
    freqtrade.down = True
    assert [await look(100), await look(20)] == ["STARTING", "ERROR"]


async def test_one_that_stops_itself_after_an_error_is_failing(freqtrade, look):
    await look()
    freqtrade.give_up()
    assert await look() == "FAILED"
    assert "stopped itself" in look.heartbeat["message"]
    freqtrade.state = "running"
    assert await look() == "RUNNING"
    freqtrade.state = "stopped"
    assert await look() == "STOPPED"


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((200, "<html>"), "is not freqtrade's"),
        ((503, None), "answered /show_config with HTTP 503"),
        ((301, None), "HTTP 301"),
    ],
)
async def test_another_server_at_the_url_is_named(freqtrade, look, reply, message):
    freqtrade.overrides["show_config"] = reply
    assert await look(20) == "ERROR"
    assert message in look.heartbeat["message"]


async def test_a_webserver_is_no_bot(freqtrade, look):
    freqtrade.state, freqtrade.config = "", {"runmode": "webserver"}
    assert await look() == "ERROR"
    assert look.heartbeat["message"] == "freqtrade runs as webserver, and does not trade"
