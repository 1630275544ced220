"""The simulated bots, written with the client library as any bot would be."""

import asyncio
import itertools
import random
import time
from contextlib import suppress
from typing import Any

from ...client import AsyncBot, Command, Config, Order
from . import market

HEARTBEAT_SECONDS = 5
SILENCE_SECONDS = 600
DEAD_LETTER_SECONDS = 600
CHAT_ID = 1

CRASHER = "funding-sol"
FIRST_CRASH_SECONDS, DOWN_SECONDS, UP_SECONDS = 6, 360, 900

ORDERS = (
    "Backtest a tighter stop for ETH",
    "Explain last night's slippage on SOL",
    "Retune the grid for a quiet market",
    "Compare funding costs across coins",
)
STEPS = (
    ("research", "Gather the fills and candles"),
    ("quant", "Run the numbers"),
    ("quant", "Check them on held-out weeks"),
    ("review", "Write up the findings"),
)


class Simulated(AsyncBot):
    """Obeys every type of command. A stopped one goes on listening, so that it can be started."""

    def __init__(self, bot_id: str | None, config: Config, **fields: Any) -> None:
        usual: dict[str, Any] = {
            "runtime_mode": "PAPER",
            "exchange": "simulated",
            "version": "1.4.2",
        }
        self.active, self.safe_mode, self.position = True, False, 0.0
        super().__init__(
            bot_id, config=config, heartbeat_seconds=HEARTBEAT_SECONDS, **usual | fields
        )
        self.show()
        for command_type in ("START", "STOP", "RESTART", "SAFE_MODE", "FLATTEN", "SET_MODE"):
            self.on(command_type)(self.obey)
        self.on("CANCEL_ALL")(lambda _: "No orders were open")
        self.on("SYNC_BALANCE")(lambda _: "The simulated balance is up to date")

    def obey(self, command: Command) -> None:
        match command.type:
            case "STOP":
                self.active = False
            case "START" | "RESTART":
                self.active, self.safe_mode = True, False
            case "SAFE_MODE":
                self.safe_mode = True
            case "FLATTEN":
                self.position = 0
            case "SET_MODE":
                mode = str(command.payload.get("mode", "")).upper()
                if mode not in ("PAPER", "LIVE"):
                    raise ValueError('the payload must be {"mode": "PAPER"} or {"mode": "LIVE"}')
                self.update(runtime_mode=mode)
        self.show()

    def show(self) -> None:
        metadata = {"simulated": True, "position": self.position, "safe_mode": self.safe_mode}
        status = "SAFE_MODE" if self.safe_mode else "RUNNING"
        self.update(status=status if self.active else "STOPPED", metadata=metadata)

    async def rest(self, seconds: float) -> None:
        """For about this long, and then for as long as the bot is stopped."""
        await self.sleep(seconds * random.uniform(0.7, 1.3))
        while not self.active:
            await self.sleep(0.5)


async def trader(config: Config, coin: str, strategy: str, **fields: Any) -> None:
    """Proposes trades, and makes those that the model agrees with, and a few others."""
    symbol, size = f"{coin}-PERP", float(f"{2000 / market.USUAL_PRICES[coin]:.1g}")
    fields |= {"name": f"{coin} {strategy}", "strategy_name": strategy, "symbol": symbol}
    async with Simulated(f"{strategy}-{coin.lower()}", config, **fields) as bot:
        decisions = bot.decisions(symbol=symbol)
        await bot.rest(2)
        while True:
            price, long = market.price(coin), _leans_long(coin)
            if bot.position:
                long = bot.position > 0
                bot.signal(symbol, "close_long" if long else "close_short", price=price, size=size)
            elif not bot.safe_mode:
                bot.signal(symbol, "long" if long else "short", price=price, size=size)
            await bot.rest(3)
            for decision in decisions.take():
                enters = decision.decision == "FOLLOW_ENTER" or (
                    decision.decision == "IGNORE" and random.random() < 0.25
                )
                if enters and not (bot.position or bot.safe_mode):
                    bot.position = size if long else -size
                elif decision.decision == "FOLLOW_EXIT":
                    bot.position = 0
            bot.show()
            await bot.rest(10)
            if random.random() < 0.3:  # its stop is hit
                bot.position = 0


def _leans_long(coin: str) -> bool:
    """With the last few hours' move, more often than not."""
    rising = market.price(coin) > market.price(coin, time.time() - 6 * 3600)
    return rising == (random.random() < 0.75)


async def scout(config: Config) -> None:
    """Now and then proposes a coin that is no longer listed, which makes a dead letter."""
    async with Simulated(
        "listing-scout", config, name="Listing scout", strategy_name="scout"
    ) as bot:
        await bot.rest(8)
        while True:
            bot.signal(f"{market.DELISTED}-PERP", "long", price=0.42, size=5000)
            await bot.rest(DEAD_LETTER_SECONDS)


async def quiet(config: Config) -> None:
    """Says that it is running, and then nothing for a long time."""
    bot = AsyncBot(
        "arbitrage-eth",
        config=config,
        heartbeat_seconds=SILENCE_SECONDS,
        name="ETH arbitrage",
        strategy_name="arbitrage",
        runtime_mode="PAPER",
        exchange="simulated",
        symbol="ETH-PERP",
        version="0.9.0",
        metadata={"simulated": True, "note": "This bot goes quiet on purpose"},
    )
    async with bot:
        while await bot.sleep(SILENCE_SECONDS):
            pass


class ExchangeError(Exception):
    """The simulated exchange refused a request."""


async def crasher(config: Config, *, down: bool) -> None:
    """Crashes soon after the start, unless it is still `down`, and seldom from then on."""
    if not down:
        await _collect_funding(config, FIRST_CRASH_SECONDS)
    while True:
        await asyncio.sleep(DOWN_SECONDS)
        await _collect_funding(config, UP_SECONDS)


async def _collect_funding(config: Config, seconds: float) -> None:
    fields = {"name": "SOL funding", "strategy_name": "funding", "symbol": "SOL-PERP"}
    with suppress(ExchangeError):
        async with Simulated(CRASHER, config, **fields) as bot:
            await bot.rest(seconds)
            url = "https://api.exchange.example/v1/funding?symbol=SOL&api_key=made-up-4f9c2e71"
            raise ExchangeError(f"401 Unauthorized (the API key has expired) for url: {url}")


async def saver(config: Config, bot_id: str) -> None:
    """Buys a little of whatever it is subscribed to, and saves how much it holds."""
    async with Simulated(bot_id, config, name="Steady saver", strategy_name="dca") as bot:
        while True:
            for ticker in await bot.tickers(timeout=3600):
                if ticker.status == "active":
                    held = ticker.state.get("held", 0) + ticker.quantity
                    ticker.state = {"held": round(held, 8), "simulated": True}
                    ticker.save()
            await bot.rest(60)


async def agent(config: Config, number: int) -> None:
    """Works through one order after another. They share ids, so a restart leaves none half done."""
    fields: dict[str, Any] = {
        "name": f"Research agent {number}",
        "strategy_name": "research",
        "exchange": None,
    }
    async with Simulated(f"agent-{number}", config, over="nats", **fields) as bot:
        for title in itertools.cycle(ORDERS[number - 1 :: 2]):
            await _work(
                bot, bot.order(title, chat_id=CHAT_ID, id=f"demo-{number}", priority=number)
            )


async def _work(bot: Simulated, order: Order) -> None:
    jobs = [
        order.job(title, role=role, id=f"{order.id}-{step}", owner=bot.id)
        for step, (role, title) in enumerate(STEPS, 1)
    ]
    for job in jobs:
        for phase in ("reading", "working"):
            job.update(state="running", live_phase=phase)
            await bot.rest(5)
        job.update(state="done", live_phase=None)
    order.update(status="done")
    await bot.rest(3)
