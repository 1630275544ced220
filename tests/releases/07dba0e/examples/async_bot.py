"""An asyncio bot that heartbeats over NATS, follows decisions, and obeys STOP and FLATTEN.

eval "$(botplane credentials --env)"
python examples/async_bot.py
"""

import asyncio

from botplane.client import AsyncBot, Command, Unavailable

bot = AsyncBot("async-bot", over="nats", symbol="SOL", runtime_mode="PAPER", version="1.0")
positions: list[str] = []


@bot.on("STOP")
async def stop(command: Command) -> None:
    bot.stop()


@bot.on("FLATTEN")
async def flatten(command: Command) -> str:
    closed = len(positions)
    positions.clear()
    return f"Closed {closed} positions"


async def main() -> None:
    async with bot:
        decisions = bot.decisions(symbol="SOL")
        try:
            print("Submitted", await bot.signal("SOL", "short", price=100, size=20), flush=True)
        except Unavailable as error:
            print("Perhaps not submitted:", error, flush=True)

        async for decision in decisions:
            print(decision.model, decision.decision, decision.confidence, flush=True)
            if decision.decision == "FOLLOW_ENTER" and decision.age < 30:
                positions.append(decision.event_id)


asyncio.run(main())
