"""A stand-in for Hyperliquid's POST /info, on loopback, in a thread."""

import json
import math
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SPANS = {"15m": 900_000, "1h": 3_600_000, "4h": 14_400_000}
OTHERS = (
    "AAVE ADA APE APT ARB ATOM AVAX BCH BNB CRV DOGE DOT DYDX ENA FIL GMX HYPE INJ JUP KAITO "
    "LDO LINK LTC NEAR ONDO OP SEI SNX STX SUI TAO TIA TON TRX UNI WIF WLD XLM XRP ZEC"
)


def candle(coin, interval, start, price):
    """Waves around `price` that depend on the time alone."""
    step = start // SPANS[interval]
    first, last = (
        price * (1 + math.sin(n / 9) / 100 + math.sin(n * 1.7) / 400) for n in (step, step + 1)
    )
    prices = {"o": first, "c": last, "h": max(first, last) * 1.001, "l": min(first, last) * 0.999}
    times = {"t": start, "T": start + SPANS[interval] - 1}
    texts = {key: f"{value:.6g}" for key, value in prices.items()}
    return {**times, "s": coin, "i": interval, **texts, "v": "310.5", "n": 57}


class Exchange:
    """`failing`, `edits` and `hold` name a type of request, or an interval such as "1h"."""

    def __init__(self, now=time.time):
        self.now = now
        self.prices = {"BTC": 42000.0, "ETH": 2500.0, "SOL": 100.0, "kPEPE": 0.012}
        self.prices |= {coin: 1.5 * n for n, coin in enumerate(OTHERS.split(), 1)}
        self.delisted = set()
        self.requests = []
        self.fail_with = None  # a status for every request
        self.failing = {}  # name -> status
        self.retry_after = None  # the header of a 429
        self.edits = {}  # name -> a function from the reply to another, or to bytes
        self._held = set()
        self._released = threading.Event()

    def __enter__(self):
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.exchange, self._server.connections = self, set()
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.release()
        self._server.shutdown()
        for connection in self._server.connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self._server.server_close()

    def hold(self, *names):
        """Make these requests, or all, wait for `release`. They still show in `requests`."""
        self._released.clear()
        self._held = set(names or ["*"])

    def release(self):
        self._held = set()
        self._released.set()

    def answer(self, body):
        self.requests.append(body)
        kind, asked = body["type"], body.get("req", body)
        interval = asked.get("interval")
        if self._held & {"*", kind, interval}:
            self._released.wait()
        if status := self.fail_with or self.failing.get(interval) or self.failing.get(kind):
            return status, None
        if "coin" in asked and asked["coin"] not in self.prices:
            return (200 if kind == "l2Book" else 500), None
        reply = self._reply(kind, asked, int(self.now() * 1000))
        edit = self.edits.get(interval) or self.edits.get(kind)
        return 200, edit(reply) if edit else reply

    def _reply(self, kind, asked, now):
        prices, coin = self.prices.copy(), asked.get("coin")
        if kind == "allMids":
            return {coin: str(price) for coin, price in prices.items()}
        if kind == "l2Book":
            levels = [
                [
                    {"px": f"{prices[coin] * (1 + side * n / 20_000):.10g}", "sz": "2.5", "n": 1}
                    for n in range(1, 21)
                ]
                for side in (-1, 1)
            ]
            return {"coin": coin, "time": now, "levels": levels}
        if kind == "candleSnapshot":
            span = SPANS[asked["interval"]]
            starts = range(asked["startTime"] // span * span, min(asked["endTime"], now) + 1, span)
            return [candle(coin, asked["interval"], t, prices[coin]) for t in starts[-5000:]]
        universe = [
            {"name": coin, "szDecimals": 2, "maxLeverage": 20}
            | ({"isDelisted": True} if coin in self.delisted else {})
            for coin in prices
        ]
        contexts = [
            {"funding": "0.0000125", "openInterest": "5000.0", "dayNtlVlm": "9000000.0"}
            | dict.fromkeys(["markPx", "midPx", "oraclePx", "prevDayPx"], str(price))
            | {"premium": "0.0", "impactPxs": [str(price), str(price)]}
            for price in prices.values()
        ]
        meta = {"universe": universe}
        return {"meta": meta, "metaAndAssetCtxs": [meta, contexts]}[kind]


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        with suppress(ConnectionError):
            super().handle()
        self.server.connections.discard(self.connection)

    def do_POST(self):
        exchange, length = self.server.exchange, int(self.headers["Content-Length"])
        if len(body := self.rfile.read(length)) < length:
            return  # the client went away
        status, reply = exchange.answer(json.loads(body)) if self.path == "/info" else (404, None)
        content = reply if isinstance(reply, bytes) else json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        if status == 429 and exchange.retry_after is not None:
            self.send_header("Retry-After", str(exchange.retry_after))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass
