"""What `api`, `worker` and `up` refuse to start with."""

import json

import pytest

from botplane.core.log.sealing import new_key
from tests.support.replicas import Replica, shared_secrets


@pytest.mark.parametrize("role", ["api", "worker"])
def test_a_role_generates_nothing_and_names_what_it_lacks(new_server, role):
    server = new_server(ADMIN_TOKEN="given", AUTH_MODE="none")
    result = server.cli(role)
    assert result.returncode == 1
    assert result.stderr.strip().endswith(
        "needs these settings: BOTPLANE_NATS_URL, BOTPLANE_DATABASE_URL, BOTPLANE_SECRET_KEY, "
        "BOTPLANE_ADMIN_PASSWORD, BOTPLANE_INGEST_TOKEN, BOT_STATUS_HTTP_TOKEN"
    )
    assert not server.data.exists()


def test_a_role_refuses_another_key_and_the_local_orchestrator(tmp_path, nats_url, database_url):
    settings = {"BOTPLANE_NATS_URL": nats_url, "BOTPLANE_DATABASE_URL": database_url}
    with Replica(tmp_path, "api", **settings, **shared_secrets()) as api:
        api.start(ready=False)
        api.settings["BOTPLANE_SECRET_KEY"] = new_key()
        assert "BOTPLANE_SECRET_KEY is not the key" in api.cli("worker", "--port", "0").stderr
        api.settings["BOTPLANE_ORCHESTRATOR"] = "local"
        assert "under `botplane up` only" in api.cli("worker", "--port", "0").stderr


def test_a_lost_or_wrong_key_is_refused_and_not_replaced(new_server):
    server = new_server().start(cold=True)
    server.stop()
    file = server.data / "secrets.json"
    kept = json.loads(file.read_text())
    key = kept.pop("BOTPLANE_SECRET_KEY")
    file.write_text(json.dumps(kept))
    assert "there is no sealing key" in server.cli("up").stderr
    assert json.loads(file.read_text()) == kept

    server.settings["BOTPLANE_SECRET_KEY"] = new_key()
    assert "BOTPLANE_SECRET_KEY is not the key" in server.cli("up").stderr
    server.settings["BOTPLANE_SECRET_KEY"] = key
    login = {"username": "admin", "password": kept["BOTPLANE_ADMIN_PASSWORD"]}
    assert server.start().anyone.post("/api/v1/auth/login", json=login).status_code == 200


@pytest.mark.parametrize("text", ["", "-----BEGIN USER NKEY SEED-----\nSU" + "A" * 56 + "\n"])
def test_half_a_credentials_file_is_refused(new_server, tmp_path, text):
    (file := tmp_path / "user.creds").write_text(text)
    server = new_server(BOTPLANE_NATS_URL="nats://127.0.0.1:9", BOTPLANE_NATS_CREDS=file)
    assert "BOTPLANE_NATS_CREDS: must hold" in server.cli("up").stderr
