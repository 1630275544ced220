"""Every route with every kind of credential, against a written table of who may do what."""

import re

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from botplane.runtime.domains import ROUTES
from tests.support.people import Person, log_in
from tests.support.server import bot_path, unique

BOT = unique()

ADMIN = {"admin", "admin's session"}
ASSIGNED = {*ADMIN, "assigned user"}
SIGNED_IN = {*ASSIGNED, "other user"}
TOKENS = {"ingest", "bot", "another bot", "status", "lens:submit", "lens:read", "lens:admin"}
EVERYONE = {*SIGNED_IN, *TOKENS, "signals key", "nobody"}
READERS = {*ADMIN, "lens:read", "lens:admin"}
FOLLOWERS = {*READERS, "signals key"}
LENS_ADMINS = {*ADMIN, "lens:admin"}

MAY = {
    "POST /ingest/heartbeat": {*ADMIN, "ingest", "bot", "another bot"},
    "GET /bots": ADMIN,
    "GET /api/v1/bots": ADMIN,
    "GET /api/v1/fleet/summary": ADMIN,
    "GET /api/v1/bots/{bot_id}": ADMIN,
    "PUT /api/v1/bots/{bot_id}": ADMIN,
    "DELETE /api/v1/bots/{bot_id}": ADMIN,
    "GET /api/v1/bots/{bot_id}/timeline": ADMIN,
    "POST /api/v1/bots/{bot_id}/keys": ADMIN,
    "GET /api/v1/bots/{bot_id}/keys": ADMIN,
    "DELETE /api/v1/bots/{bot_id}/keys/{key_id}": ADMIN,
    "GET /api/v1/bots/{bot_id}/schedule": ADMIN,
    "PUT /api/v1/bots/{bot_id}/schedule": ADMIN,
    "DELETE /api/v1/bots/{bot_id}/schedule": ADMIN,
    # No header opens these: the token is in the path.
    "GET /ping/{token}/{bot_id}": set(),
    "POST /ping/{token}/{bot_id}": set(),
    "GET /ping/{token}/{bot_id}/{outcome}": set(),
    "POST /ping/{token}/{bot_id}/{outcome}": set(),
    "POST /commands": ADMIN,
    "GET /commands": ADMIN,
    "GET /commands/{command_id}": ADMIN,
    "GET /instances/{instance_id}/commands/pending": {*ADMIN, "ingest", "bot", "another bot"},
    "POST /commands/{command_id}/ack": {*ADMIN, "ingest", "bot", "another bot"},
    "POST /api/v1/fleet/delete": ADMIN,
    "POST /api/v1/fleet/commands": ADMIN,
    "GET /api/v1/fleet/commands/{fleet_command_id}": ADMIN,
    "GET /api/v1/fleet/commands/{fleet_command_id}/unobeyed": ADMIN,
    "GET /api/v1/incidents": ADMIN,
    "POST /api/v1/incidents/{incident_id}/ack": ADMIN,
    "POST /api/v1/alerts/test": ADMIN,
    "POST /api/v1/log/check": ADMIN,
    "POST /api/v1/log/accept-loss": ADMIN,
    "GET /api/v1/bots/{bot_id}/mute": ADMIN,
    "POST /api/v1/bots/{bot_id}/mute": ADMIN,
    "POST /api/v1/bots/{bot_id}/unmute": ADMIN,
    "POST /api/v1/signals": {*ADMIN, "lens:submit", "lens:admin", "signals key"},
    "GET /api/v1/events": FOLLOWERS,
    "GET /api/v1/events/{event_id}": FOLLOWERS,
    "GET /api/v1/events/{event_id}/status": FOLLOWERS,
    "GET /api/v1/decisions": FOLLOWERS,
    "GET /api/v1/decisions/{decision_id}": FOLLOWERS,
    "POST /api/v1/bot/signals": {"signals key"},
    "GET /api/v1/bot/events": {"signals key"},
    "GET /api/v1/bot/events/{event_id}": {"signals key"},
    "GET /api/v1/bot/events/{event_id}/status": {"signals key"},
    "GET /api/v1/bot/decisions": {"signals key"},
    "GET /api/v1/bot/decisions/{decision_id}": {"signals key"},
    "WEBSOCKET /api/v1/bot/ws/stream": {"signals key"},
    "POST /hooks/{key}/signal": set(),
    "GET /api/v1/decisions/{decision_id}/prompt": ADMIN,
    "WEBSOCKET /api/v1/ws/stream": FOLLOWERS,
    "GET /api/v1/dlq": READERS,
    "GET /api/v1/dlq/{dlq_id}": READERS,
    "POST /api/v1/dlq/{dlq_id}/retry": LENS_ADMINS,
    "POST /api/v1/dlq/{dlq_id}/resolve": LENS_ADMINS,
    "GET /api/v1/llm-configs": LENS_ADMINS,
    "GET /api/v1/llm-configs/{model_name}": LENS_ADMINS,
    "PUT /api/v1/llm-configs/{model_name}": LENS_ADMINS,
    "PATCH /api/v1/llm-configs/{model_name}": LENS_ADMINS,
    "DELETE /api/v1/llm-configs/{model_name}": LENS_ADMINS,
    "POST /api/v1/llm-configs/{model_name}/test": LENS_ADMINS,
    "POST /api/v1/llm-configs/{model_name}/enable": LENS_ADMINS,
    "POST /api/v1/llm-configs/{model_name}/disable": LENS_ADMINS,
    "PUT /api/v1/jobs/{job_id}": {*ADMIN, "ingest"},
    "PUT /api/v1/orders/{order_id}": {*ADMIN, "ingest"},
    "GET /api/v1/status/snapshot": {*ADMIN, "status"},
    "GET /api/v1/status/stream": {*ADMIN, "status"},
    "GET /api/status/snapshot": {*ADMIN, "status"},
    "GET /api/status/stream": {*ADMIN, "status"},
    "GET /api/v1/broker-accounts": ADMIN,
    "GET /api/v1/broker-accounts/{account_id}": ADMIN,
    "PUT /api/v1/broker-accounts/{account_id}": ADMIN,
    "DELETE /api/v1/broker-accounts/{account_id}": ADMIN,
    "GET /api/v1/bots/{bot_id}/subscriptions": ADMIN,
    "PUT /api/v1/bots/{bot_id}/subscriptions/{account_id}": ADMIN,
    "DELETE /api/v1/bots/{bot_id}/subscriptions/{account_id}": ADMIN,
    "GET /api/bots": EVERYONE,
    "GET /api/bots/{slug}": {"bot"},
    "POST /api/bots/{slug}/state": {"bot"},
    "POST /api/v1/auth/login": EVERYONE,
    "POST /api/v1/auth/logout": SIGNED_IN,
    "GET /api/v1/auth/me": SIGNED_IN,
    "POST /api/v1/auth/change-password": SIGNED_IN,
    "GET /api/v1/users": ADMIN,
    "POST /api/v1/users": ADMIN,
    "DELETE /api/v1/users/{user_id}": ADMIN,
    "PUT /api/v1/users/{user_id}/role": ADMIN,
    "GET /api/v1/users/{user_id}/instances": ADMIN,
    "PUT /api/v1/users/{user_id}/instances": ADMIN,
    "POST /api/v1/users/{user_id}/reset-password": ADMIN,
    "GET /api/v1/instances": SIGNED_IN,
    "POST /api/v1/instances": ADMIN,
    "GET /api/v1/instances/{instance_id}": ASSIGNED,
    "DELETE /api/v1/instances/{instance_id}": ADMIN,
    "POST /api/v1/instances/{instance_id}/start": ASSIGNED,
    "POST /api/v1/instances/{instance_id}/stop": ASSIGNED,
    "POST /api/v1/instances/{instance_id}/restart": ASSIGNED,
    "GET /api/v1/instances/{instance_id}/config": ASSIGNED,
    "PUT /api/v1/instances/{instance_id}/config": ASSIGNED,
    "GET /api/v1/instances/{instance_id}/scopes": ADMIN,
    "PUT /api/v1/instances/{instance_id}/scopes": ADMIN,
    "GET /api/v1/instances/{instance_id}/logs": ASSIGNED,
    "GET /api/v1/instances/{instance_id}/ssh-status": ASSIGNED,
    "GET /api/v1/instances/{instance_id}/tunnels": ASSIGNED,
    "GET /api/v1/instances/{instance_id}/ssh-events": ASSIGNED,
    "GET /api/v1/instances/{instance_id}/ssh-fingerprint": ASSIGNED,
    "POST /api/v1/instances/{instance_id}/ssh-test": ASSIGNED,
    "POST /api/v1/instances/{instance_id}/ssh-reconnect": ASSIGNED,
    "POST /api/v1/instances/{instance_id}/rotate-ssh-key": ADMIN,
    "PUT /api/v1/instances/{instance_id}/ssh-target": ADMIN,
    "DELETE /api/v1/instances/{instance_id}/ssh-target": ADMIN,
    "GET /api/v1/instances/{instance_id}/ssh-allowed-ips": ADMIN,
    "PUT /api/v1/instances/{instance_id}/ssh-allowed-ips": ADMIN,
    "GET /api/v1/ssh-status": SIGNED_IN,
    "GET /api/v1/ssh-metrics": SIGNED_IN,
    "GET /api/v1/ssh-audit-logs": ADMIN,
    "POST /api/v1/ssh-audit-logs/purge": ADMIN,
    "POST /api/v1/prune": ADMIN,
    "GET /api/v1/settings": ADMIN,
    "PUT /api/v1/settings": ADMIN,
    "GET /api/v1/log": ADMIN,
    "GET /api/v1/log/rejected": ADMIN,
    "GET /api/v1/live": ADMIN,
    "GET /api/v1/projections": ADMIN,
    "POST /api/v1/projections/{name}/rebuild": ADMIN,
    "POST /api/v1/projections/{name}/verify": ADMIN,
    "GET /health": EVERYONE,
    "GET /api/v1/health": EVERYONE,
    "GET /api/v1/ready": EVERYONE,
    "GET /api/v1/metrics": READERS,
    "GET /": EVERYONE,
    "GET /dashboard/{folder}/{name}": EVERYONE,
    "GET /api/v1/about": EVERYONE,
    "GET /openapi.json": EVERYONE,
    "GET /asyncapi.json": EVERYONE,
}


@pytest.fixture(scope="module")
def people(server):
    """The instance is assigned and then deleted, so that an admitted request changes nothing."""
    roles = {"admin's session": "admin", "assigned user": "user", "other user": "user"}
    people = {who: Person(server, role) for who, role in roles.items()}
    instance_id = server.admin.post("/api/v1/instances", json={"display_name": unique()}).json()[
        "id"
    ]
    people["assigned user"].assign(instance_id)
    server.admin.delete(f"/api/v1/instances/{instance_id}").raise_for_status()
    return people, instance_id


def presenting(server, secret):
    headers = {"X-Admin-Token": secret, "x-api-key": secret, "Authorization": f"Bearer {secret}"}
    return server.client(headers | {"Cookie": f"botplane_session={secret}"})


def session_of(server, person):
    return presenting(server, log_in(server, person.name).cookies["botplane_session"])


@pytest.fixture(scope="module")
def holders(server, people):
    """Each secret is presented in every way, so that none opens a door in another's place."""
    server.admin.put(path := bot_path(BOT))
    server.admin.put(other := bot_path(unique()))
    secrets = {
        "nobody": "guess",
        "admin": server.secrets["ADMIN_TOKEN"],
        "ingest": server.secrets["BOTPLANE_INGEST_TOKEN"],
        "bot": server.admin.post(f"{path}/keys").json()["api_key"],
        "another bot": server.admin.post(f"{other}/keys").json()["api_key"],
        "signals key": server.admin.post(f"{path}/keys", json={"scopes": ["signals"]}).json()[
            "api_key"
        ],
        "status": server.secrets["BOT_STATUS_HTTP_TOKEN"],
        "lens:submit": server.secrets["AUTH_TOKEN_SUBMIT"],
        "lens:read": server.secrets["AUTH_TOKEN_READ"],
        "lens:admin": server.secrets["AUTH_TOKEN_ADMIN"],
    }
    sessions = {who: session_of(server, person) for who, person in people[0].items()}
    return sessions | {who: presenting(server, secret) for who, secret in secrets.items()}


def admitted(client, method, path):
    if method == "WEBSOCKET":
        url = str(client.base_url.join(path).copy_with(scheme="ws"))
        try:
            with connect(
                url,
                additional_headers={n: v for n, v in client.headers.items() if n != "connection"},
                proxy=None,
            ):
                return True
        except InvalidStatus as refusal:
            return refusal.response.status_code not in (401, 403)
    with client.stream(method, re.sub("{.*?}", "nothing", path.replace("{slug}", BOT))) as response:
        return response.status_code not in (401, 403)


@pytest.mark.parametrize(
    "route", [f"{e.method} {e.path}" for routes in ROUTES for e in routes.endpoints]
)
def test_who_may_do_what(server, holders, people, route):
    method, path = route.replace("{instance_id}", str(people[1])).split()
    if path.endswith("logout"):  # with sessions that can be spared
        holders = holders | {who: session_of(server, person) for who, person in people[0].items()}
    assert {who for who, client in holders.items() if admitted(client, method, path)} == MAY[route]
    assert admitted(server.anyone, method, path) == (MAY[route] == EVERYONE)


def test_the_signals_dialect_of_401_and_403(server, holders):
    assert server.anyone.get("/api/v1/metrics").json() == {
        "error": {"code": "UNAUTHORIZED", "message": "Authentication required"}
    }
    message = "Insufficient permissions. Required scope: lens:read"
    refused = holders["lens:submit"].get("/api/v1/metrics")
    assert refused.json() == {"error": {"code": "FORBIDDEN", "message": message}}


def test_a_forwarded_address_is_ignored_unless_the_proxy_is_trusted(server):
    headers = {"X-Forwarded-For": "203.0.113.9"}
    assert server.admin.get("/api/v1/metrics", headers=headers).status_code == 200


def test_behind_a_trusted_proxy_the_nearest_untrusted_hop_counts(new_server):
    server = new_server(AUTH_MODE="None", BOTPLANE_TRUSTED_PROXIES="127.0.0.1, 10.9.0.0/16").start()

    def status(hops, path="/api/v1/metrics"):
        return server.anyone.get(path, headers={"X-Forwarded-For": hops}).status_code

    internal = ["192.168.1.5", "203.0.113.9, 192.168.1.5", "::ffff:10.0.0.1", "[fd00::1]:4000"]
    external = ["203.0.113.9", "192.168.1.5, 203.0.113.9", "203.0.113.9, 10.9.1.1", "unknown"]
    assert [status(hops) for hops in internal] == [200] * 4
    assert [status(hops) for hops in external] == [403] * 4
    assert status("203.0.113.9", "/api/v1/ready") == 200
    assert status("127.0.0.1", "/bots") == 401
