"""Records the sample of the commit that is checked out: `python -m tests.releases.record`."""

import json
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.releases.populate import FOR_READING, FOR_WRITING, populate
from tests.releases.sample import HERE, ask, load, restored
from tests.support.server import bot_path
from tests.support.signals import SignalServer
from tests.support.sshd import Sshd
from tests.support.webhook import Webhook

ROOT = HERE.parents[1]
ALL = "?limit=1000"
LISTS = (
    "fleet/summary incidents incidents?status=unresolved llm-configs broker-accounts users "
    "instances settings ssh-status ssh-metrics ssh-audit-logs log/rejected"
)
OF_A_BOT = ("", f"/timeline{ALL}", "/keys", "/mute", "/subscriptions")
OF_AN_INSTANCE = "config ssh-status tunnels ssh-events ssh-fingerprint ssh-allowed-ips"


def requests(server):
    """Every GET of stored data, as "WHO PATH". Users come last, since logging in is an event."""

    def each(path, key="id"):
        found = server.get(path)
        return [f"{path}/{i[key]}" for i in (found if isinstance(found, list) else found["items"])]

    log = server.get(f"/api/v1/log{ALL}")["items"]
    domains = sorted({entry["domain"] for entry in log} | {"heartbeats"})
    bots = [bot["bot_id"] for bot in server.get("/bots")["items"]] + ["deleted", "bot-gone"]
    instances, decisions = each("/api/v1/instances"), each("/api/v1/decisions")
    paths = {
        "admin": [
            *("/bots", "/bots?state=STOPPED&sort=-name", "/commands", f"/api/v1/log{ALL}"),
            *(f"/api/v1/{name}" for name in LISTS.split()),
            *(f"/api/v1/log{ALL}&domain={domain}" for domain in domains),
            *(bot_path(bot, rest) for bot in bots for rest in OF_A_BOT),
            *each("/commands", "command_id"),
            *each("/api/v1/llm-configs", "model_name"),
            *each("/api/v1/broker-accounts"),
            *(f"{user}/instances" for user in each("/api/v1/users")),
            *(f"{decision}/prompt" for decision in decisions),
            *instances,
            *(f"{instance}/{rest}" for instance in instances for rest in OF_AN_INSTANCE.split()),
        ],
        "reader": [
            *("/api/v1/events", "/api/v1/decisions", "/api/v1/dlq"),
            *(one + rest for one in each("/api/v1/events", "event_id") for rest in ("", "/status")),
            *decisions,
            *each("/api/v1/dlq"),
        ],
        "status": ["/api/v1/status/snapshot", "/api/status/snapshot?chat_id=7"],
        "working-key": ["/api/bots/trader", "/instances/inst-1/commands/pending"],
        "ada": ["/api/v1/auth/me", "/api/v1/instances", "/api/v1/instances/2"],
    }
    return [f"{who} {path}" for who in paths for path in paths[who]]


def save(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def record_backup(release, home):
    with (
        Webhook() as webhook,
        Sshd(home / "sshd") as sshd,
        SignalServer(
            home / "written", BOTPLANE_ALERT_URLS=webhook.url, **FOR_WRITING
        ) as signal_server,
    ):
        credentials = populate(signal_server.start(), webhook, sshd)
        listed = signal_server.wire("botplane").request("$JS.API.STREAM.NAMES", {})["streams"]
        signal_server.stop()
        result = signal_server.cli("backup", release / "backup")
        assert result.returncode == 0, result.stderr
    # Leases, counters and bookmarks are no part of the log, and no backup has them.
    streams = [name for name in listed if not name.startswith(("KV_", "BOTPLANE_SHELF"))]
    save(release / "sample.json", {"settings": FOR_READING, "streams": streams} | credentials)
    save(release / "secrets.json", load(signal_server.data / "secrets.json"))


def record_answers(release, home):
    with restored(release, home / "restored") as server:
        save(release / "answers.json", ask(server, load(release / "sample.json"), requests(server)))


def copy_programs(folder):
    def found(page, pattern="```python\n(.*?)```"):
        return re.findall(pattern, (ROOT / page).read_text(), re.DOTALL)

    shutil.copytree(ROOT / "examples", folder, ignore=shutil.ignore_patterns("__pycache__"))
    names = ("readme_bot", "development_event", "development_projection", "development_listing")
    listing = found("tests/runtime/test_docs.py", 'listing = """(.*?)"""')
    texts = found("README.md") + found("docs/development.md") + listing
    for name, text in zip(names, texts, strict=True):
        (folder / f"{name}.py").write_text(text)


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], text=True).strip()
    (release := HERE / commit).mkdir()
    copy_programs(release / "examples")
    with tempfile.TemporaryDirectory() as home:
        record_backup(release, Path(home))
        record_answers(release, Path(home))
