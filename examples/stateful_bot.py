"""A bot that loads its accounts, goes on from the state that it last saved, and saves it again.

Each run is one round of pretend trading. docs/bot-data.md gives it an account and a key.

    BOTPLANE_BOT_ID=my-bot BOTPLANE_API_KEY=... python examples/stateful_bot.py
"""

import os
import sys

import httpx


def main() -> None:
    url = f"{os.environ['BOTPLANE_URL']}/api/bots/{os.environ['BOTPLANE_BOT_ID']}"
    with httpx.Client(headers={"x-api-key": os.environ["BOTPLANE_API_KEY"]}) as client:
        states = []
        for account in client.get(url).raise_for_status().json()["userBrokerAccounts"]:
            for symbol, ticker in account["userBotTickers"].items():
                if ticker["status"] != "active":
                    continue
                state = account["botState"][symbol] or {"rounds": 0, "position": 0}
                state["rounds"] += 1
                state["position"] += ticker["quantity"]
                print(f"{account['accountNumber']} {symbol}: {state}")
                states.append(
                    {"accountId": account["id"], "tickerId": ticker["tickerId"], "state": state}
                )

        saved = client.post(f"{url}/state", json={"states": states}).raise_for_status().json()
    if not saved["success"]:
        sys.exit(
            f"Not saved: {[result['error'] for result in saved['results'] if 'error' in result]}"
        )


if __name__ == "__main__":
    main()
