"""A bot that loads its accounts, goes on from the state that it last saved, and saves it again.

Each run is one round of pretend trading. docs/bot-data.md gives it an account and a key.

    BOTPLANE_BOT_ID=my-bot BOTPLANE_API_KEY=... python examples/stateful_bot.py
"""

from botplane.client import Bot

with Bot() as bot:
    for ticker in bot.tickers():
        if ticker.status == "active":
            ticker.state = state = ticker.state or {"rounds": 0, "position": 0}
            state["rounds"] += 1
            state["position"] += ticker.quantity
            ticker.save().result(timeout=10)
            print(f"{ticker.account_number} {ticker.symbol}: {state}")
