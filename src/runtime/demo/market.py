"""A simulated exchange that speaks Hyperliquid's wire format. Prices depend on the time alone."""

import math
import time
import zlib
from typing import Any

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

USUAL_PRICES = {"BTC": 42_000.0, "ETH": 2_500.0, "SOL": 100.0, "AVAX": 35.0, "DOGE": 0.085}
DELISTED = "LUNA"

_SPANS_MS = {"15m": 900_000, "1h": 3_600_000, "4h": 14_400_000}
_MAX_CANDLES = 500
_TIDE_SECONDS = 3 * 86_400
_SWING_SECONDS = [20 * 3**octave for octave in range(10)]


def price(coin: str, at: float | None = None) -> float:
    """Noise at every scale, as in a random walk, on a tide that keeps some coin trending."""
    at = time.time() if at is None else at
    drift = sum(math.sqrt(span) * _noise(f"{coin} {span}", at / span) for span in _SWING_SECONDS)
    phase = at / _TIDE_SECONDS + list(USUAL_PRICES).index(coin) / len(USUAL_PRICES)
    tide = math.sin(math.tau * phase)
    return float(f"{USUAL_PRICES[coin] * math.exp(drift / 12_000 + tide / 50):.6g}")


def _noise(name: str, position: float) -> float:
    step, part = divmod(position, 1)
    before, after = (zlib.crc32(f"{n * math.pi} {name}".encode()) for n in (step, step + 1))
    return (before + (after - before) * part) / 2**31 - 1


async def _info(request: Request) -> JSONResponse:
    match await request.json():
        case {"type": "allMids"}:
            return JSONResponse({coin: str(price(coin)) for coin in USUAL_PRICES})
        case {"type": "metaAndAssetCtxs"}:
            return JSONResponse(_coins())
        case {"type": "l2Book", "coin": str(coin)} if coin in USUAL_PRICES:
            return JSONResponse(_book(coin))
        case {"type": "candleSnapshot", "req": dict(asked)} if asked.get("coin") in USUAL_PRICES:
            return JSONResponse(_candles(asked))
    return JSONResponse(None, 422)


def _coins() -> list[Any]:
    universe: list[dict[str, Any]] = [{"name": coin, "maxLeverage": 20} for coin in USUAL_PRICES]
    contexts = [
        {"funding": "0.0000125", "openInterest": f"{2e8 / usual:.0f}"}
        | dict.fromkeys(("markPx", "midPx", "oraclePx"), str(price(coin)))
        for coin, usual in USUAL_PRICES.items()
    ]
    return [{"universe": [*universe, {"name": DELISTED, "isDelisted": True}]}, [*contexts, {}]]


def _book(coin: str) -> dict[str, Any]:
    mid = price(coin)
    levels = [
        [{"px": f"{mid * (1 + side * n / 10_000):.7g}", "sz": f"{n}.0", "n": n} for n in (1, 2, 3)]
        for side in (-1, 1)
    ]
    return {"coin": coin, "time": int(time.time() * 1000), "levels": levels}


def _candles(asked: dict[str, Any]) -> list[dict[str, Any]]:
    coin, span, now = asked["coin"], _SPANS_MS[asked["interval"]], int(time.time() * 1000)
    starts = range(asked["startTime"] // span * span, min(asked["endTime"], now) + 1, span)
    candles = []
    for start in starts[-_MAX_CANDLES:]:
        path = [price(coin, min(start + span * part, now) / 1000) for part in (0, 0.5, 1)]
        prices = {"o": path[0], "h": max(path), "l": min(path), "c": path[-1]}
        about = {"t": start, "T": start + span - 1, "s": coin, "i": asked["interval"]}
        candles.append(about | {key: str(value) for key, value in prices.items()})
    return candles


async def _no_model(request: Request) -> JSONResponse:
    message = "The demo calls no model provider: start botplane without --demo"
    return JSONResponse({"error": {"code": 400, "message": message}}, 400)


app = Starlette(
    routes=[
        Route("/info", _info, methods=["POST"]),
        Route("/{anything:path}", _no_model, methods=["POST"]),
    ]
)
