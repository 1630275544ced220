"""The three modes of authentication, the network rule and the rate limit."""

import asyncio
import base64
import hashlib
import hmac
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from websockets.exceptions import InvalidStatus

from botplane.adapters import identity
from botplane.core.errors import Unavailable
from botplane.http.rates import RateLimit
from tests.support.signals import EXAMPLE, drain
from tests.support.waiting import eventually, soon

KEYS = {
    "RS256": rsa.generate_private_key(65537, 2048),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}


def pem(algorithm):
    form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    return KEYS[algorithm].public_key().public_bytes(*form).decode()


def jwk(algorithm):
    public = KEYS[algorithm].public_key()
    return jwt.get_algorithm_by_name(algorithm).to_jwk(public, as_dict=True) | {"kid": algorithm}


def token(algorithm="RS256", key=None, kid=None, **claims):
    usual = {"exp": time.time() + 600, "iss": "idp", "aud": "lens", "scope": "openid lens:read"}
    payload = {name: value for name, value in (usual | claims).items() if value is not None}
    return jwt.encode(payload, key or KEYS[algorithm], algorithm, {"kid": kid or algorithm})


def forged(algorithm, secret):
    """Signed with what is public, or not at all."""

    def part(raw):
        return base64.urlsafe_b64encode(raw).rstrip(b"=")

    header = part(json.dumps({"alg": algorithm, "kid": "RS256"}).encode())
    signed = header + b"." + token().split(".")[1].encode()
    signature = hmac.digest(secret.encode(), signed, hashlib.sha256) if secret else b""
    return (signed + b"." + part(signature)).decode()


@pytest.fixture
def provider():
    """An identity provider's JWKS, on loopback."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.fetches += 1
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(json.dumps({"keys": server.keys}).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.keys, server.status, server.fetches = [jwk("RS256")], 200, 0
        server.url = f"http://127.0.0.1:{server.server_port}/jwks.json"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def test_jwt_with_a_key_set_that_rotates(new_signal_server, provider):
    def status(bearer, path="/api/v1/events"):
        return signal_server.anyone.get(
            path, headers={"Authorization": f"Bearer {bearer}"}
        ).status_code

    claims = {"AUTH_JWT_ISSUER": "idp", "AUTH_JWT_AUDIENCE": "lens"}
    signal_server = new_signal_server(
        AUTH_MODE="jwt", AUTH_JWT_JWKS_URL=provider.url, **claims
    ).start()
    assert status(token()) == status(token(scope=["lens:admin"])) == 200
    assert status(token(scope="lens:submit")) == status(token(scope=None)) == 403
    assert status(token(), "/api/v1/llm-configs") == 403
    assert status(token(scope="admin lens:admin"), "/bots") == 401
    with signal_server.socket(token()) as socket:
        assert drain(socket) == []

    invalid = [
        token(exp=None),
        token(exp=time.time() - 1),
        token(exp="never"),
        token(nbf=time.time() + 600),
        token(iss="another"),
        token(aud="another"),
        token(aud=None),
        token(key=rsa.generate_private_key(65537, 2048)),
        token("RS512", KEYS["RS256"], kid="RS256"),
        forged("HS256", pem("RS256")),
        forged("none", ""),
        signal_server.secrets["AUTH_TOKEN_ADMIN"],
        "a.b.c",
    ]
    assert [status(each) for each in invalid] == [401] * len(invalid)
    assert provider.fetches == 1

    provider.keys = [jwk("ES256")]
    assert (status(token("ES256")), status(token())) == (200, 401)


def test_jwt_with_a_public_key_in_a_file_and_a_claim_of_its_own(new_signal_server, tmp_path):
    (tmp_path / "key.pem").write_text(pem("RS256"))
    signal_server = new_signal_server(AUTH_MODE="jwt", AUTH_JWT_SCOPE_CLAIM="scp")
    assert (
        "jwt needs one of AUTH_JWT_JWKS_URL and AUTH_JWT_PUBLIC_KEY"
        in signal_server.cli("up").stderr
    )
    signal_server.settings["AUTH_JWT_PUBLIC_KEY"] = tmp_path / "key.pem"
    signal_server.start()
    assert (
        signal_server.bearer(token(scp="lens:submit"))
        .post("/api/v1/signals", json=EXAMPLE)
        .is_success
    )
    assert signal_server.bearer(token()).get("/api/v1/events").status_code == 403
    assert (
        signal_server.bearer(forged("HS256", pem("RS256"))).get("/api/v1/events").status_code == 401
    )


@pytest.mark.parametrize("algorithm", KEYS)
async def test_a_public_key_fixes_the_algorithm(algorithm):
    checker = identity.Identity(
        identity.PublicKey(pem(algorithm).replace("\n", "\\n")), None, None, "scope"
    )
    valid = [name for name in KEYS if await checker.scopes(token(name).encode())]
    assert valid == [algorithm]


async def test_unknown_keys_share_a_fetch_and_known_ones_outlast_an_outage(provider, monkeypatch):
    provider.keys.append({"kty": "oct", "k": "c2VjcmV0", "kid": "shared"})
    keys = identity.KeySet(provider.url)
    names = ["shared", *map(str, range(50))]
    assert await asyncio.gather(*map(keys.named, names)) == [[]] * 51
    assert provider.fetches == 1

    provider.status = 500
    monkeypatch.setattr(identity, "FRESH_SECONDS", 0)
    assert len(await keys.named("RS256")) == 1
    await soon(lambda: provider.fetches == 2)
    monkeypatch.setattr(identity, "USABLE_SECONDS", 0)
    with pytest.raises(Unavailable):
        await keys.named("RS256")


async def test_a_withdrawn_key_is_refused_as_soon_as_the_set_is_old(provider, monkeypatch):
    keys = identity.KeySet(provider.url)
    assert len(await keys.named("RS256")) == 1
    provider.keys = []
    monkeypatch.setattr(identity, "FRESH_SECONDS", 0)
    assert await keys.named("RS256") == []


def test_with_no_authentication_the_network_rule_and_the_rate_limit_still_hold(new_signal_server):
    def submit(address):
        return signal_server.anyone.post(
            "/api/v1/signals", json=EXAMPLE, headers={"X-Forwarded-For": address}
        )

    limits = {"RATE_LIMIT_ENABLED": "true", "RATE_LIMIT_PER_MIN": 20, "RATE_LIMIT_BURST": 3}
    signal_server = new_signal_server(
        AUTH_MODE="none", BOTPLANE_TRUSTED_PROXIES="127.0.0.1", **limits
    ).start()
    assert signal_server.anyone.get("/api/v1/llm-configs").status_code == 200
    assert signal_server.anyone.get("/api/v1/log").status_code == 401
    with signal_server.socket(options={"subprotocols": None}) as socket:
        assert drain(socket) == []

    outside = submit("203.0.113.9")
    message = "Access denied. This API is only accessible from internal network."
    assert (outside.status_code, outside.json()) == (
        403,
        {"error": {"code": "FORBIDDEN", "message": message}},
    )
    options = {"additional_headers": {"X-Forwarded-For": "203.0.113.9"}}
    with pytest.raises(InvalidStatus, match="403"), signal_server.socket(options=options):
        pass

    assert [submit("10.0.0.1").status_code for _ in range(3)] == [201] * 3
    limited = submit("10.0.0.1")
    wait = int(limited.headers["retry-after"])
    assert (limited.status_code, 1 <= wait <= 3) == (429, True)
    error = {"code": "RATE_LIMITED", "message": "Rate limit exceeded", "retry_after": wait}
    assert limited.json() == {"error": error}
    assert submit("10.0.0.2").status_code == 201
    eventually(lambda: submit("10.0.0.1").status_code == 201)


def test_a_bucket_refills_at_its_rate_and_no_further_than_its_burst(monkeypatch):
    limit, now = RateLimit(per_second=2, burst=3), 0
    monkeypatch.setattr("botplane.http.rates.monotonic", lambda: now)
    assert [limit.spend("a") for _ in range(4)] == [0, 0, 0, 0.5]
    now = 0.75
    assert [limit.spend("a") for _ in range(2)] == [0, 0.25]
    now = 1000
    assert [limit.spend("a") for _ in range(4)] == [0, 0, 0, 0.5]
