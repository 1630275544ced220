"""Records what the stand-in for freqtrade serves: `python -m tests.real.record`."""

import json
import tempfile
from pathlib import Path

from tests.support.waiting import eventually

from .freqtrade import Freqtrade, Hyperliquid, install

REPLIES = Path(__file__).parents[1] / "support/freqtrade_replies.json"


def record(freqtrade):
    replies = {}

    def keep(name, method, path, **options):
        response = freqtrade.api.request(method, path, **options)
        replies[name] = [response.status_code, response.json()]

    def exit_trade(name, trade):
        keep(name, "POST", "/forceexit", json={"tradeid": trade, "ordertype": "market"})

    freqtrade.start()
    keep("unauthorized", "GET", "/show_config", auth=("operator", "wrong"))
    keep("unknown", "GET", "/nothing")
    for name in ("ping", "show_config", "health", "whitelist"):
        keep(name, "GET", f"/{name}")
    freqtrade.enter("BTC")
    freqtrade.enter("ETH", price=2000)
    freqtrade.await_pass()
    keep("status", "GET", "/status")
    keep("pause", "POST", "/pause")
    keep("stop", "POST", "/stop")
    exit_trade("forceexit when stopped", "all")
    keep("pause when stopped", "POST", "/pause")
    keep("start", "POST", "/start")
    exit_trade("forceexit of an unknown trade", "99")
    exit_trade("forceexit of one", "1")
    exit_trade("forceexit", "all")
    freqtrade.steer("fail")
    eventually(lambda: freqtrade.state == "stopped")
    logs = freqtrade.api.get("/logs").json()["logs"]
    failure = next(line for line in logs if line[3] == "ERROR" and line[2] == "freqtrade.worker")
    failure[4] = failure[4].splitlines()[0]  # the traceback has this machine's paths
    replies["logs"] = [200, {"log_count": 2, "logs": [logs[0], failure]}]
    return replies


if __name__ == "__main__":
    install()
    with (
        tempfile.TemporaryDirectory() as home,
        Hyperliquid() as exchange,
        Freqtrade(home, exchange) as freqtrade,
    ):
        lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in record(freqtrade).items()]
    REPLIES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
