"""Run as a script: a bot that heartbeats, logs and obeys commands, and trades nothing."""

import json
import os
import signal
import sys
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

HEARTBEAT_SECONDS = 10
RETRY_SECONDS = 1
TIMEOUT_SECONDS = 5
LAST_HEARTBEAT_SECONDS = 1
"""Less than botplane leaves between SIGTERM and SIGKILL."""

RUN_ID = os.urandom(8).hex()
STATUS_AFTER = {
    "START": "RUNNING",
    "SAFE_MODE": "SAFE_MODE",
    "STOP": "STOPPED",
    "RESTART": "STOPPED",
}


class CallFailed(Exception):
    pass


def say(text: str) -> None:
    print(time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()), text, flush=True)


def config_keys() -> str:
    try:
        config = json.loads(Path(os.environ["BOTPLANE_CONFIG"]).read_bytes())
    except (KeyError, OSError, ValueError, RecursionError):
        return "unreadable"
    return json.dumps(list(config) if isinstance(config, dict) else [])


def call(path: str, body: object = None, timeout: float = TIMEOUT_SECONDS) -> Any:
    """A POST if there is a body. http.client knows nothing of proxies or redirects."""
    import http.client  # the slowest part of starting, so it comes after the first line

    url = urlsplit(os.environ.get("BOTPLANE_URL", ""))
    if not url.netloc:
        raise CallFailed("BOTPLANE_URL is not set")
    connect = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
    connection = connect(url.netloc, timeout=timeout)
    headers = {
        "content-type": "application/json",
        "x-api-key": os.environ.get("BOTPLANE_API_KEY", ""),
    }
    method, data = ("POST", json.dumps(body).encode()) if body else ("GET", None)
    try:
        connection.request(method, url.path.rstrip("/") + path, data, headers)
        with connection.getresponse() as response:
            if response.status >= 300:
                raise CallFailed(f"botplane answered {response.status}")
            return json.loads(response.read() or "null")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise CallFailed(str(error) or type(error).__name__) from None
    finally:
        connection.close()


def heartbeat(bot_id: str, status: str = "RUNNING", timeout: float = TIMEOUT_SECONDS) -> str | None:
    """Why it failed, if it did."""
    about = {"runtime_mode": "PAPER", "strategy_name": "sample", "run_id": RUN_ID}
    try:
        call("/ingest/heartbeat", {"bot_id": bot_id, "status": status, **about}, timeout)
    except CallFailed as failure:
        return str(failure)
    return None


class SampleBot:
    def __init__(self, bot_id: str) -> None:
        self.bot_id = bot_id
        self.status = "RUNNING"

    def run(self) -> None:
        while self.status != "STOPPED":
            due = time.monotonic() + (HEARTBEAT_SECONDS if self.report() else RETRY_SECONDS)
            while self.status != "STOPPED" and (left := due - time.monotonic()) > 0:
                self.poll(left)

    def report(self, timeout: float = TIMEOUT_SECONDS) -> bool:
        failure = heartbeat(self.bot_id, self.status, timeout)
        say(f"Heartbeat failed: {failure}" if failure else "Heartbeat sent")
        return not failure

    def poll(self, seconds: float) -> None:
        """Wait that long for commands, and obey the oldest."""
        again = time.monotonic() + min(seconds, RETRY_SECONDS)
        path = f"/instances/{quote(self.bot_id, safe='')}/commands/pending?wait={seconds:.3f}"
        try:
            if commands := call(path, timeout=seconds + TIMEOUT_SECONDS):
                self.obey(commands[0])
                return
        except CallFailed as failure:
            say(f"Commands failed: {failure}")
        time.sleep(max(0, again - time.monotonic()))

    def obey(self, command: dict[str, Any]) -> None:
        """Only once botplane has taken ACCEPTED, so that no command is run twice or too late."""
        kind, reason = command["command_type"], None
        path = f"/commands/{quote(command['command_id'], safe='').replace('.', '%2E')}/ack"
        call(path, {"status": "ACCEPTED", "claim": RUN_ID})
        say(f"Command {kind}")
        result = "COMPLETED"
        if kind in STATUS_AFTER:
            self.status = STATUS_AFTER[kind]
            self.report()
        elif kind == "SET_MODE" and str(command["payload"].get("mode")).upper() != "PAPER":
            result, reason = "FAILED", "The sample bot has no mode but PAPER"
        else:
            reason = "The sample bot trades nothing"
        call(path, {"status": result, "reason": reason, "claim": RUN_ID})


def main() -> None:
    bot = SampleBot(os.environ.get("BOTPLANE_BOT_ID", "sample"))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        say(f"Sample bot {bot.bot_id} started; config keys: {config_keys()}")
        bot.run()
    except SystemExit:
        bot.status = "STOPPED"
        bot.report(LAST_HEARTBEAT_SECONDS)
    finally:
        say(f"Sample bot {bot.bot_id} stopped")


if __name__ == "__main__":
    main()
