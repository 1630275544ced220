"""A stand-in for freqtrade's REST API, on loopback, in a thread.

It serves the replies that `tests/real/record.py` recorded from a real one, with the state, the
times and the trades filled in.
"""

import copy
import json
import threading
import time
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

REPLIES = json.loads(Path(__file__).with_name("freqtrade_replies.json").read_text())
POSITION, UNFILLED = REPLIES["status"][1]


def _recorded(name, **changes):
    status, body = REPLIES[name]
    return status, body | changes


class Freqtrade:
    """Its loop makes a pass before each reply to `health`, and that moves its clock a second."""

    def __init__(self, username="operator", password="correct-horse-7731"):
        self.username, self.password = username, password
        self.state = "running"
        self.config = {}  # changes to the reply to `show_config`
        self.trades = []
        self.posts = []  # such as "pause" and "forceexit all market"
        self.looks = 0
        self.down = self.hung = False
        self.exits = "fill"  # or "wait", or "vetoed" as by confirm_trade_exit
        self.overrides = {}  # path -> (status, body)
        self.unanswered = set()  # paths that have their effect, and lose their reply
        self.on_pass = lambda: None
        self.has_pairs = True
        self._ids, self._lock = count(1), threading.RLock()
        self.clock = self.startup = self.last_pass = int(time.time())
        self._log, self._looping = [self._line(0)], True

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.freqtrade, self._server.handle_error = self, lambda *_: None
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    @property
    def environment(self):
        return {
            "FREQTRADE__API_SERVER__USERNAME": self.username,
            "FREQTRADE__API_SERVER__PASSWORD": self.password,
        }

    def enter(self, *, filled=True, adding=False):
        """`adding`: with an open order to add to its position."""
        trade = copy.deepcopy(POSITION if filled else UNFILLED) | {"trade_id": next(self._ids)}
        trade["orders"] += UNFILLED["orders"] if adding else []
        self.trades.append(trade)

    def reload(self, state="running"):
        with self._lock:
            self.state, self.last_pass, self._looping = state, None, False

    def restart(self, state="running"):
        with self._lock:
            self.clock += 1
            self._log = [self._line(0)]
            self.reload(state)

    def give_up(self):
        with self._lock:
            self._log.append(self._line(1))
            self.state, self._looping = "stopped", False

    def answer(self, path, authorization, body):
        login = b64encode(f"{self.username}:{self.password}".encode()).decode()
        if path != "ping" and authorization != f"Basic {login}":
            return _recorded("unauthorized")
        with self._lock:
            if body is not None:
                self.posts.append(" ".join([path, *body.values()]))
            if path in self.overrides:
                return self.overrides[path]
            return self._get(path) if body is None else self._post(path, body)

    def _get(self, path):
        match path:
            case "show_config":
                return _recorded(path, state=self.state, **self.config)
            case "health":
                self._loop()
                return _recorded(path, last_process_ts=self.last_pass, bot_startup_ts=self.startup)
            case "status":
                return 200, copy.deepcopy(self.trades)
            case "logs":
                return _recorded(path, logs=list(self._log), log_count=len(self._log))
            case "whitelist" if not self.has_pairs:
                return _recorded(path, whitelist=[], length=0)
        return _recorded(path if path in ("ping", "whitelist") else "unknown")

    def _post(self, path, body):
        if path == "forceexit":
            return self._force_exit(body["tradeid"])
        if path not in (states := {"start": "running", "pause": "paused", "stop": "stopped"}):
            return _recorded("unknown")
        before, self.state = self.state, states[path]
        return _recorded("pause when stopped" if (path, before) == ("pause", "stopped") else path)

    def _force_exit(self, which):
        if self.state == "stopped":
            return _recorded("forceexit when stopped")
        chosen = [trade for trade in self.trades if which in ("all", str(trade["trade_id"]))]
        for trade in chosen:
            entering = any(o["is_open"] and o["ft_order_side"] == "buy" for o in trade["orders"])
            trade["orders"] = [order for order in trade["orders"] if not order["is_open"]]
            if not trade["orders"] or (self.exits == "fill" and not entering):
                self.trades.remove(trade)
            elif self.exits == "wait" and not entering:
                trade["orders"].append(UNFILLED["orders"][0] | {"ft_order_side": "sell"})
        if which == "all":
            return _recorded("forceexit")
        return _recorded("forceexit of one" if chosen else "forceexit of an unknown trade")

    def _loop(self):
        if self.hung:
            return
        self.clock += 1
        was_looping, self._looping = self._looping, self.state in ("running", "paused")
        if self._looping and not was_looping:
            self.startup = self.clock
        elif self._looping:
            self.on_pass()
            self.last_pass = self.clock

    def _line(self, number):
        date, _, *rest = REPLIES["logs"][1]["logs"][number]
        return [date, self.clock * 1000, *rest]


class _Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_GET(self):
        self._serve(None)

    def do_POST(self):
        self._serve(json.loads(self.rfile.read(int(self.headers["Content-Length"])) or "{}"))

    def _serve(self, body):
        freqtrade, path = self.server.freqtrade, self.path.removeprefix("/api/v1/")
        freqtrade.looks += path == "show_config"
        if freqtrade.down:
            return
        status, reply = freqtrade.answer(path, self.headers["Authorization"], body)
        if path not in freqtrade.unanswered:
            content = json.dumps(reply).encode()
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass
