"""A botplane whose exchange and model providers are stand-ins."""

import json
import threading
from contextlib import ExitStack, contextmanager
from urllib.parse import urlencode

from websockets.sync.client import connect

from botplane.events.signals.models import PROVIDERS

from .exchange import Exchange
from .providers import Providers
from .server import Server
from .waiting import eventually

EXAMPLE = {
    "event_type": "OPEN_SIGNAL",
    "symbol": "BTC",
    "signal_direction": "long",
    "entry_price": 42000.50,
    "size": 0.1,
    "liquidation_price": 38000.00,
    "ts_utc": "2024-01-15T10:30:00Z",
    "source": "strategy_alpha",
}
ENDS = ("PUBLISHED", "REJECTED", "FAILED")


def key_of(model):
    return f"sk-{model}-Zq7Lr2Vx9Tb4Np6Wm8-sk12"


class SignalServer(Server):
    preload = (*Server.preload, "tests.support.model_libraries")

    def __init__(self, home, **settings):
        self._stand_ins = ExitStack()
        self.exchange = self._stand_ins.enter_context(Exchange())
        self.providers = self._stand_ins.enter_context(Providers())
        urls = {
            f"BOTPLANE_{model.upper()}_BASE_URL": self.providers.base_urls[provider]
            for model, provider in PROVIDERS.items()
        }
        usual = {"RATE_LIMIT_ENABLED": "false", "RETRY_MAX": 2, "RETRY_BASE_DELAY_MS": 20}
        super().__init__(home, HYPERLIQUID_BASE_URL=self.exchange.url, **urls | usual | settings)

    def close(self):
        with self._stand_ins:
            super().close()

    def enable(self, *models, **fields):
        """These models, behaving well, and no others."""
        self.providers.reset()
        for model in PROVIDERS:
            path = f"/api/v1/llm-configs/{model}"
            if model in models:
                response = self.admin.put(path, json={"api_key": key_of(model), **fields})
                assert response.status_code == 200, response.text
            else:
                self.admin.delete(path)

    def submit(self, key=None, **fields):
        headers = {"X-Idempotency-Key": key} if key else {}
        response = self.admin.post("/api/v1/signals", json=EXAMPLE | fields, headers=headers)
        assert response.status_code == 201, response.text
        return response.json()["event_id"]

    def event(self, event_id):
        return self.get(f"/api/v1/events/{event_id}")

    def finished(self, event_id, seconds=40):
        def ended():
            event = self.event(event_id)
            assert event["status"] in ENDS, event["timeline"]
            return event

        return eventually(ended, seconds)

    def run_signal(self, **fields):
        return self.finished(self.submit(**fields))

    def letters(self, event_id, **query):
        return self.get("/api/v1/dlq", event_id=event_id, **query)["items"]

    @contextmanager
    def holding(self, provider, then="ok"):
        """The provider answers nothing until the block ends."""
        released = threading.Event()
        self.providers.behave(provider, lambda call: released.wait(120) and then)
        try:
            yield
        finally:
            released.set()

    def socket(self, token=None, options=None, **query):
        url = f"ws{self.url.removeprefix('http')}/api/v1/ws/stream?{urlencode(query)}"
        protocols = ["bearer", token or self.secrets["AUTH_TOKEN_READ"]]
        return connect(url, **{"subprotocols": protocols, "proxy": None} | (options or {}))


def steps(event):
    return [step["status"] for step in event["timeline"]]


def receive(socket):
    return json.loads(socket.recv(20))


def drain(socket, message=None):
    """Sends `message`, and returns what arrives until the server has dealt with it."""
    if message is not None:
        socket.send(message if isinstance(message, str | bytes) else json.dumps(message))
    socket.send('{"type": "ping"}')
    arrivals = iter(lambda: receive(socket), {"type": "pong"})
    return [arrival for arrival in arrivals if arrival != {"type": "ping"}]  # the server's own
