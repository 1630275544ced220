"""Every route that may write is called once, and must leave an event that names its caller."""

import socket
from dataclasses import replace

import pytest

from tests.generated.calls import good_call
from tests.generated.target import OPERATIONS, Target
from tests.support.jobs import job

WRITES = [label for label in OPERATIONS if not label.startswith("GET") or "/ping/" in label]
STORE_NOTHING = {
    "POST /api/v1/alerts/test",
    "POST /api/v1/log/check",
    "POST /api/v1/log/accept-loss",  # with a whole log: see test_damage.py
    "POST /api/v1/projections/{name}/rebuild",
    "POST /api/v1/projections/{name}/verify",
    "POST /api/v1/ssh-audit-logs/purge",  # with nothing old enough
    "POST /api/v1/instances/{instance_id}/rotate-ssh-key",  # with no host: see tests/ssh
}
# The usual good call of some routes would change nothing, and so store nothing.
CHANGES = {
    "delete_bots": {"dry_run": False},
    "register_bot": {"name": "Another"},
    "prune": {"before": "now"},
    "put_schedule": {"grace_seconds": 61},
    "put_llm_config": {"max_tokens": 501},
    "patch_llm_config": {"max_tokens": 502},
    "put_account": {"broker": "another"},
    "put_subscription": {"active": False},
    "put_settings": {"default_cpu_limit": "3"},
}
FIRST = {
    "unmute": ("POST", "mute", {}),
    "enable": ("POST", "disable", None),
    "start": ("POST", "stop", None),
    **dict.fromkeys(
        ("ssh-target", "ssh-test", "ssh-reconnect"),
        ("PUT", "ssh-target", {"host": "127.0.0.1", "username": "another"}),
    ),
}
BY_SCHEME = {"adminToken": "admin-token", "lensToken": "lens-token", "botBearer": "ingest-token"}


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with Target(tmp_path_factory.mktemp("actors"), closed.getsockname()[1]) as running:
            yield running.start()


def actors_by_place(server):
    server.settle()
    pages = (server.get("/api/v1/log", domain=each, limit=30) for each in ("", "heartbeats"))
    return {(e["domain"], e["seq"]): e["actor"] for page in pages for e in page["items"]}


def call_that_changes(target, operation):
    call = good_call(operation, target.things)
    parent, _, last = operation.path.rpartition("/")
    if last in FIRST:
        method, sibling, body = FIRST[last]
        first = target.confined(replace(call, body=body))
        target.admin.request(method, first.target(f"{parent}/{sibling}"), json=first.body)
    if last == "prune":
        for state in ("running", "done"):
            job(target, 1, state, "replaced")
    changes = CHANGES.get(operation.definition.raw["operationId"])
    return replace(call, body=call.body | changes) if changes else call


@pytest.mark.parametrize("label", WRITES)
def test_what_a_route_stores_names_its_caller(target, label):
    method, path = label.split()
    operation, things = target.document[path][method], target.things
    call = call_that_changes(target, operation)
    scheme = next((name for each in operation.definition.raw["security"] for name in each), None)
    if "/auth/" in path:
        scheme, expected = scheme and "session", things.body_for("log_in")["username"]
    elif scheme in (None, "botKey") or (scheme == "botBearer" and method == "POST"):
        scheme, expected = scheme and "botKey", things.bot_id
    else:
        expected = BY_SCHEME[scheme]
    things.credential(scheme)
    before = actors_by_place(target)
    try:
        target.ask(operation, call, scheme)
        new = {actor for place, actor in actors_by_place(target).items() if place not in before}
    finally:
        target.start_afresh()
    assert new - {None} == (set() if label in STORE_NOTHING else {expected})
