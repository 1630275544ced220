"""Run as a script: what the demo's instances run. It has only what any instance is given."""

import asyncio
import time

from ...client import Config
from . import market
from .bots import Simulated


async def main() -> None:
    async with Simulated(None, Config(), strategy_name="grid", symbol="BTC-PERP") as bot:
        print(f"Simulated bot {bot.id} started")
        while True:
            mid = market.price("BTC")
            quotes = f"bid {mid * 0.999:.1f}, ask {mid * 1.001:.1f}"
            print(time.strftime("%H:%M:%SZ", time.gmtime()), f"BTC at {mid:.1f}: {quotes}")
            await bot.rest(3)


if __name__ == "__main__":
    asyncio.run(main())
