"""Run as a script: a bot that heartbeats and logs, and trades nothing."""

import json
import os
import signal
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

HEARTBEAT_SECONDS = 10
RETRY_SECONDS = 1


def say(text: str) -> None:
    print(time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()), text, flush=True)


def config_keys() -> str:
    try:
        config = json.loads(Path(os.environ["BOTPLANE_CONFIG"]).read_bytes())
    except (KeyError, OSError, ValueError, RecursionError):
        return "unreadable"
    return json.dumps(list(config) if isinstance(config, dict) else [])


def heartbeat(bot_id: str) -> str | None:
    """Why it failed, if it did. http.client knows nothing of proxies or redirects."""
    import http.client  # the slowest part of starting, so it comes after the first line

    url = urlsplit(os.environ.get("BOTPLANE_URL", ""))
    if not url.netloc:
        return "BOTPLANE_URL is not set"
    connect = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
    connection = connect(url.netloc, timeout=5)
    body = {"bot_id": bot_id, "runtime_mode": "PAPER", "strategy_name": "sample"}
    headers = {
        "content-type": "application/json",
        "x-api-key": os.environ.get("BOTPLANE_API_KEY", ""),
    }
    try:
        path = f"{url.path.rstrip('/')}/ingest/heartbeat"
        connection.request("POST", path, json.dumps(body).encode(), headers)
        with connection.getresponse() as response:
            response.read(65536)
            return None if response.status < 300 else f"botplane answered {response.status}"
    except (OSError, http.client.HTTPException) as error:
        return str(error) or type(error).__name__
    finally:
        connection.close()


def main() -> None:
    bot_id = os.environ.get("BOTPLANE_BOT_ID", "sample")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        say(f"Sample bot {bot_id} started; config keys: {config_keys()}")
        while True:
            failure = heartbeat(bot_id)
            say(f"Heartbeat failed: {failure}" if failure else "Heartbeat sent")
            time.sleep(RETRY_SECONDS if failure else HEARTBEAT_SECONDS)
    finally:
        say(f"Sample bot {bot_id} stopped")


if __name__ == "__main__":
    main()
