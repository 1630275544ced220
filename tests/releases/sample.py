"""Opening a release's sample, the same way for recording it and for testing against it."""

import json
from contextlib import contextmanager
from pathlib import Path

from tests.support.backends import copy_folder, fresh_folder
from tests.support.people import log_in
from tests.support.server import Server

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/backup"))

# The job snapshot says when it was made and how old its newest job then was, and hashes both.
OF_THE_MOMENT = {"generated_at", "staleness_seconds", "snapshot_hash"}


def load(path):
    return json.loads(path.read_text())


@contextmanager
def restored(release, home):
    """A running server, on the release's backup and its `secrets.json`."""
    with Server(home, **load(release / "sample.json")["settings"]) as server:
        copy_folder(fresh_folder(), server.data)
        secrets = server.data / "secrets.json"
        secrets.write_text(json.dumps(load(release / "secrets.json") | load(secrets)))
        result = server.cli("restore", release / "backup")
        assert result.returncode == 0, result.stderr
        server.start().settle()
        yield server


def ask(server, sample, requests):
    """The answer to each request, which reads "WHO PATH". A user logs in when first needed."""
    tokens = {"reader": "AUTH_TOKEN_READ", "status": "BOT_STATUS_HTTP_TOKEN"}
    clients = {who: server.bearer(server.secrets[name]) for who, name in tokens.items()}
    clients |= {who: server.client({"x-api-key": key}) for who, key in sample["keys"].items()}
    clients["admin"] = server.admin
    answers = {}
    for request in requests:
        who, path = request.split()
        if who not in clients:
            clients[who] = log_in(server, who, sample["passwords"][who])
        response = clients[who].get(path)
        try:
            body = response.json()
        except ValueError:
            body = response.text
        if isinstance(body, dict):
            body = {name: value for name, value in body.items() if name not in OF_THE_MOMENT}
        answers[request] = {"status": response.status_code, "body": body}
    return answers
