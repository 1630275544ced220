"""NATS servers that want more than a password: a credentials file, or a certificate of ours."""

import json
import os
import subprocess
from base64 import urlsafe_b64encode
from contextlib import contextmanager

import nkeys

from tests.support.backends import plain_nats
from tests.support.nats_cluster import certificates
from tests.support.signals import SignalServer

NO_LIMITS = {"subs": -1, "data": -1, "payload": -1}


def new_keys(prefix):
    return nkeys.from_seed(nkeys.encode_seed(os.urandom(32), prefix))


def jwt(issuer, subject, **claims):
    def encode(data):
        return urlsafe_b64encode(data).rstrip(b"=")

    header = {"typ": "JWT", "alg": "ed25519-nkey"}
    body = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "nats": {"version": 2, **claims},
    }
    signed = b".".join(encode(json.dumps(part).encode()) for part in (header, body))
    return (signed + b"." + encode(issuer.sign(signed))).decode()


@contextmanager
def operated_nats(folder):
    """Yields the URL of a broker in operator mode, and the credentials file of its one user."""
    operator, user = new_keys(nkeys.PREFIX_BYTE_OPERATOR), new_keys(nkeys.PREFIX_BYTE_USER)
    system, account = new_keys(nkeys.PREFIX_BYTE_ACCOUNT), new_keys(nkeys.PREFIX_BYTE_ACCOUNT)
    limits = NO_LIMITS | {"conn": -1, "disk_storage": -1, "mem_storage": -1}
    config = {
        "operator": jwt(operator, operator, type="operator"),
        "system_account": system.public_key.decode(),
        "resolver": "MEMORY",
        "resolver_preload": {
            system.public_key.decode(): jwt(operator, system, type="account"),
            account.public_key.decode(): jwt(operator, account, type="account", limits=limits),
        },
    }
    (folder / "nats.conf").write_text(json.dumps(config, indent=2))
    (credentials := folder / "user.creds").write_text(
        f"-----BEGIN NATS USER JWT-----\n{jwt(account, user, type='user', **NO_LIMITS)}\n"
        "------END NATS USER JWT------\n\n"
        f"-----BEGIN USER NKEY SEED-----\n{user.seed.decode()}\n------END USER NKEY SEED------\n"
    )
    with plain_nats(folder / "nats", "--config", folder / "nats.conf") as url:
        yield url, credentials


def refusal(signal_server, *left_out):
    environment = {
        name: value for name, value in signal_server.environment.items() if name not in left_out
    }
    command = [*signal_server.command, "up"]
    result = subprocess.run(
        command,
        env=environment,
        cwd=signal_server.home,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def check_signal_and_backup(signal_server):
    signal_server.start()
    assert signal_server.run_signal()["status"] == "PUBLISHED"
    saved = signal_server.cli("backup", "log.backup")
    assert saved.returncode == 0, saved.stderr
    assert "Traceback" not in signal_server.output


def test_a_credentials_file_serves_the_log_the_reactors_and_a_backup(tmp_path, database_url):
    with (
        operated_nats(tmp_path) as (url, credentials),
        SignalServer(
            tmp_path / "server",
            BOTPLANE_NATS_URL=url,
            BOTPLANE_NATS_CREDS=credentials,
            BOTPLANE_DATABASE_URL=database_url,
            BOTPLANE_BASELINE_MODEL="true",
        ) as signal_server,
    ):
        assert "Authorization Violation" in refusal(signal_server, "BOTPLANE_NATS_CREDS")
        check_signal_and_backup(signal_server)


def test_a_client_certificate_serves_the_log_the_reactors_and_a_backup(tmp_path, database_url):
    for name, content in certificates().items():
        (tmp_path / name).write_bytes(content)
    authority, certificate, key = (tmp_path / name for name in ("ca.crt", "tls.crt", "tls.key"))
    flags = ("--tlsverify", "--tlscacert", authority, "--tlscert", certificate, "--tlskey", key)
    with (
        plain_nats(tmp_path / "nats", *flags) as url,
        SignalServer(
            tmp_path / "server",
            BOTPLANE_NATS_URL=url,
            BOTPLANE_NATS_TLS_CA=authority,
            BOTPLANE_NATS_TLS_CERT=certificate,
            BOTPLANE_NATS_TLS_KEY=key,
            BOTPLANE_DATABASE_URL=database_url,
            BOTPLANE_BASELINE_MODEL="true",
        ) as signal_server,
    ):
        assert "Cannot use NATS" in refusal(
            signal_server, "BOTPLANE_NATS_TLS_CERT", "BOTPLANE_NATS_TLS_KEY"
        )
        check_signal_and_backup(signal_server)
