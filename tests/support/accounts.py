"""A bot that can save state."""

import json
import uuid

from .server import bot_path, unique

TOKEN = "broker-token-Vx9Tb4Np6Wm8"
ACCOUNT = {
    "account_number": "123456789",
    "user_email": "user@example.com",
    "broker": "tradier",
    "connected": True,
}
TICKERS = {
    "AAPL": {"quantity": 100, "extra_config": {"customSetting": "value"}},
    "TSLA": {"quantity": 50},
}


class Bot:
    """A bot with a key, subscribed to an account of its own."""

    def __init__(self, server):
        self.server, self.slug, self.account = server, unique(), str(uuid.uuid4())
        self.path = f"/api/bots/{self.slug}"
        self.account_path = f"/api/v1/broker-accounts/{self.account}"
        self.subscription_path = bot_path(self.slug, f"/subscriptions/{self.account}")
        self.register()
        self.put_account(access_token=TOKEN)
        self.subscribe()
        self.ticker_ids = {
            s: t["tickerId"] for s, t in self.accounts()[0]["userBotTickers"].items()
        }

    def register(self):
        self.server.admin.put(bot_path(self.slug))
        self.key = self.server.admin.post(bot_path(self.slug, "/keys")).json()
        self.client = self.server.client({"x-api-key": self.key["api_key"]})

    def put_account(self, **fields):
        self.server.admin.put(self.account_path, json=ACCOUNT | fields).raise_for_status()

    def subscribe(self, **fields):
        body = {"active": True, "tickers": TICKERS} | fields
        return self.server.admin.put(self.subscription_path, json=body).raise_for_status().json()

    def accounts(self):
        return self.client.get(self.path).raise_for_status().json()["userBrokerAccounts"]

    def item(self, state, symbol="AAPL"):
        return {"accountId": self.account, "tickerId": self.ticker_ids[symbol], "state": state}

    def post(self, *items):
        return self.client.post(f"{self.path}/state", json={"states": items})

    def save(self, *items):
        return self.post(*items).raise_for_status().json()

    def save_text(self, text):
        body = json.dumps({"states": [self.item("STATE")]}).replace('"STATE"', text)
        return self.client.post(f"{self.path}/state", content=body.encode())

    def state(self):
        return self.accounts()[0]["botState"]["AAPL"]
