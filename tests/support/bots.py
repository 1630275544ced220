"""Real bot processes, and a server that tells a webhook about them."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

from .server import Server, bot_path, clean_environment
from .waiting import eventually
from .webhook import Webhook

PRELUDE = """
import os, sys, time
from botplane.client import Bot
bot = Bot(heartbeat_seconds=0.2)
"""


class AlertingServer(Server):
    def __init__(self, home, **settings):
        self._stack = ExitStack()
        self.webhook = self._stack.enter_context(Webhook())
        alerts = {"BOTPLANE_ALERT_URLS": self.webhook.url, "BOTPLANE_ALERT_GROUP_SECONDS": 0.1}
        super().__init__(home, **alerts | settings)

    def close(self):
        with self._stack:
            super().close()

    @contextmanager
    def running(self, bot_id, code):
        """A process that runs `code`, in which `bot` is made and not yet entered."""
        env = clean_environment() | {
            "BOTPLANE_URL": self.url,
            "BOTPLANE_INGEST_TOKEN": self.secrets["BOTPLANE_INGEST_TOKEN"],
            "BOTPLANE_BOT_ID": bot_id,
        }
        command = [sys.executable, "-c", PRELUDE + code]
        with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as process:
            try:
                yield process
            finally:
                process.kill()

    def await_health(self, bot_id, health):
        def reached():
            bot = self.get(bot_path(bot_id))
            assert bot["health"] == health, bot
            return bot

        return eventually(reached, 30)

    def incidents(self, bot_id, **query):
        """Oldest first."""
        return self.get("/api/v1/incidents", bot_id=bot_id, **query)["items"][::-1]

    def await_open(self, bot_id, *kinds):
        def reached():
            found = self.incidents(bot_id, status="unresolved")
            assert [incident["kind"] for incident in found] == list(kinds), found
            return found or True

        return eventually(reached, 30)

    def flush_detector(self):
        """Wait until whatever was wrong before now has its incident."""
        self.flush_watchdog()
        self.beat(marker := f"marker-{self.get('/api/v1/incidents')['total']}", status="ERROR")
        self.await_open(marker, "bot_failing")
        self.catch_up()
