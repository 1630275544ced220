"""A real freqtrade in dry-run, from an environment of its own, with the exchange on loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import httpx

from tests.support.exchange import Exchange
from tests.support.server import clean_environment
from tests.support.waiting import eventually

VERSION = "2026.9"
ENVIRONMENT = Path(__file__).parents[2] / ".venvs" / f"freqtrade-{VERSION}"
USERNAME, PASSWORD = "operator", "correct-horse-7731"

# The test steers it by making files, which are named for what the strategy is to do.
STRATEGY = """
import time
from pathlib import Path

from freqtrade.exceptions import OperationalException
from freqtrade.strategy import IStrategy


class Steered(IStrategy):
    timeframe, stoploss, minimal_roi = "15m", -0.5, {"0": 10}
    order_types = IStrategy.order_types | {"entry": "market"}
    process_only_new_candles = False
    position_adjustment_enable = True

    def bot_loop_start(self, **_):
        while Path("hang").exists():
            time.sleep(0.1)

    def informative_pairs(self):
        if Path("fail").exists():
            raise OperationalException("The strategy has given up")
        return []

    def populate_indicators(self, dataframe, metadata):
        return dataframe

    def populate_entry_trend(self, dataframe, metadata):
        return dataframe.assign(enter_long=int(Path("enter").exists()))

    def populate_exit_trend(self, dataframe, metadata):
        return dataframe.assign(exit_long=0)

    def custom_exit_price(self, proposed_rate, **_):
        return proposed_rate * 0.999  # so that it fills, though prices never move

    def confirm_trade_exit(self, **_):
        return not Path("refuse-exits").exists()
"""

LOOPBACK_ONLY = """
import sys
from freqtrade.main import main

def guard(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host != "127.0.0.1":
        with open("outside", "a") as file:
            print(host, file=file)
        raise OSError(f"{host} is not loopback")

sys.addaudithook(guard)
main()
"""


def install():
    """Once: it takes minutes, and 800 MB."""
    if not (done := ENVIRONMENT / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", ENVIRONMENT], check=True)
        pip = [ENVIRONMENT / "bin/python", "-m", "pip", "install", "--quiet"]
        subprocess.run([*pip, f"freqtrade=={VERSION}"], check=True)
        done.touch()


class Hyperliquid(Exchange):
    """With the requests that ccxt makes besides ours."""

    def _reply(self, kind, asked, now):
        usdc = {"name": "USDC", "index": 0, "szDecimals": 8, "weiDecimals": 8}
        spot = {"tokens": [usdc], "universe": []}
        more = {
            "spotMeta": spot,
            "spotMetaAndAssetCtxs": [spot, []],
            "perpDexs": [None],
            "fundingHistory": [],
            "exchangeStatus": {"specialStatuses": None, "time": now},
        }
        return more[kind] if kind in more else super()._reply(kind, asked, now)


class Freqtrade:
    def __init__(self, home, exchange):
        self.home, self.process = Path(home), None
        (self.home / "user_data/strategies").mkdir(parents=True)
        (self.home / "user_data/strategies/steered.py").write_text(STRATEGY)
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        self.api = httpx.Client(
            base_url=f"{self.url}/api/v1", auth=(USERNAME, PASSWORD), timeout=30, trust_env=False
        )
        self.config = self.home / "config.json"
        self.config.write_text(json.dumps(_settings(exchange.url, port), indent=2))
        login = json.dumps({"username": USERNAME, "password": PASSWORD})
        (self.home / "private.json").write_text(f'// not in git\n{{"api_server": {login},}}')

    def launch(self):
        command = [ENVIRONMENT / "bin/python", "-c", LOOPBACK_ONLY, "trade", "-c", self.config]
        env = {
            name: value
            for name, value in clean_environment().items()
            if not name.upper().endswith("_PROXY") and not name.startswith(("PYTHON", "FREQTRADE"))
        }
        with (self.home / "output").open("a") as output:
            self.process = subprocess.Popen(
                command, cwd=self.home, env=env, stdout=output, stderr=output
            )

    def start(self):
        self.launch()
        self.await_pass()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.api.close()
        if self.process:
            self.kill()
        assert not (self.home / "outside").exists(), (self.home / "outside").read_text()

    def steer(self, name, on=True):
        if on:
            (self.home / name).touch()
        else:
            (self.home / name).unlink()

    @property
    def state(self):
        return self.api.get("/show_config").json()["state"]

    @property
    def trades(self):
        return self.api.get("/status").raise_for_status().json()

    def enter(self, coin, **order):
        """At the market, or with a `price` as a limit order."""
        order |= {"pair": f"{coin}/USDC:USDC", "ordertype": "limit" if order else "market"}
        self.api.post("/forceenter", json=order).raise_for_status()

    def await_pass(self):
        """Until its loop has made a whole pass from now."""
        seen = set()

        def passed():
            if self.process.poll() is not None:
                raise RuntimeError(f"freqtrade ended:\n{(self.home / 'output').read_text()}")
            seen.add(self.api.get("/health").json().get("last_process"))
            return len(seen - {None}) > 2

        eventually(passed, 180)


def _settings(exchange_url, port):
    pricing = {"price_side": "other", "use_order_book": True, "order_book_top": 1}
    return {
        "add_config_files": ["private.json"],
        "strategy": "Steered",
        "dry_run": True,
        "dry_run_wallet": 10_000,
        "initial_state": "running",
        "force_entry_enable": True,
        "trading_mode": "futures",
        "margin_mode": "isolated",
        "stake_currency": "USDC",
        "stake_amount": 1000,
        "max_open_trades": 3,
        "entry_pricing": pricing,
        "exit_pricing": pricing,
        "internals": {"process_throttle_secs": 1},
        "pairlists": [{"method": "StaticPairList"}],
        "exchange": {
            "name": "hyperliquid",
            "enable_ws": False,
            "pair_whitelist": [f"{coin}/USDC:USDC" for coin in ("BTC", "ETH", "SOL")],
            "ccxt_config": {
                "enableRateLimit": False,
                "urls": {"api": {"public": exchange_url, "private": exchange_url}},
            },
        },
        "api_server": {
            "enabled": True,
            "listen_ip_address": "127.0.0.1",
            "listen_port": port,
            "jwt_secret_key": "only-for-tests-and-long-enough-for-hs256",
        },
    }
