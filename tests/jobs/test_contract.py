"""The status contract, statement by statement, against the running server."""

import hashlib
import json
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import ANY

import pytest

from tests.support import sse
from tests.support.backends import free_port
from tests.support.jobs import SNAPSHOT, STREAM, job, order, slots_of
from tests.support.outages import postgres_down
from tests.support.server import unique
from tests.support.waiting import eventually

PATHS = [SNAPSHOT, STREAM, "/api/status/snapshot", "/api/status/stream"]
JOB = {
    "job_id": "3fa85f64-5717-4562-b3fc-2c963f66afa6",
    "role": "backend",
    "state": "running",
    "priority": 1,
    "request_type": "review",
    "owner": "Zoë",
    "user_id": 2**62,
    "parent_job_id": "9c1d7b40-0000-4000-8000-000000000000",
    "created_at": 1771058100.0,
    "updated_at": 1771058100.1234567,
    "title": "Prüfe 日本語",
    "live_phase": "testing",
    "live_workspace_slot": 2,
}


def check_hash(snapshot):
    rest = {key: value for key, value in snapshot.items() if key != "snapshot_hash"}
    text = json.dumps(rest, sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    assert snapshot["snapshot_hash"] == hashlib.sha256(text.encode()).hexdigest()


@pytest.mark.parametrize("path", PATHS)
def test_the_payload_and_headers_on_all_four_paths(board, chat, path):
    job(board, chat, **JOB)
    order(
        board, chat, "Active", JOB["parent_job_id"], priority=3, title="Ship", updated_at=1771058000
    )
    board.settle()
    before = time.time()
    client = board.bearer(board.secrets["BOT_STATUS_HTTP_TOKEN"])
    with client.stream("GET", path, params={"chat_id": chat}) as response:
        assert (response.status_code, response.headers["x-ed-api-version"]) == (200, "v1")
        if path.endswith("stream"):
            assert response.headers["content-type"].startswith("text/event-stream")
            frame = next(frame for frame in sse.frames(response) if "data" in frame)
            snapshot = json.loads(frame["data"])
            assert (frame["event"], frame["id"]) == (
                "snapshot",
                str(int(snapshot["generated_at"] * 1000)),
            )
        else:
            assert response.headers["content-type"] == "application/json"
            assert response.headers["cache-control"] == "no-store"
            snapshot = json.loads(response.read())

    assert before <= snapshot["generated_at"] <= time.time()
    idle = {"worker_id": "backend:1", "role": "backend", "slot": 1, "current": None, "next": None}
    task = JOB | {"chat_id": chat, "job_id_short": "3fa85f64"}
    assert snapshot == {
        "api_version": "v1",
        "schema_version": 1,
        "generated_at": ANY,
        "chat_id": chat,
        "orders_active": [
            {
                "order_id": JOB["parent_job_id"],
                "order_id_short": "9c1d7b40",
                "chat_id": chat,
                "status": "active",
                "priority": 3,
                "title": "Ship",
                "updated_at": 1771058000.0,
                "children_counts": {"running": 1},
            }
        ],
        "workers": [idle, idle | {"worker_id": "backend:2", "slot": 2, "current": task}],
        "source_newest_updated_at": JOB["updated_at"],
        "staleness_seconds": snapshot["generated_at"] - JOB["updated_at"],
        "snapshot_hash": ANY,
    }
    assert isinstance(snapshot["workers"][1]["current"]["created_at"], float)
    check_hash(snapshot)


def test_a_chat_sees_its_own_and_no_chat_sees_all(board, chat):
    empty = board.get(SNAPSHOT, chat_id=chat)
    assert slots_of(empty) == {"backend:1": (None, None), "backend:2": (None, None)}
    assert [
        empty[key] for key in ("orders_active", "source_newest_updated_at", "staleness_seconds")
    ] == [[], None, None]

    role = unique("role")
    ours, theirs = job(board, chat, role=role), job(board, -chat, role=role)
    orders = [order(board, chat), order(board, -chat), order(board, chat, "done")]
    scoped, everything = board.get(SNAPSHOT, chat_id=chat), board.get(SNAPSHOT)
    assert slots_of(scoped) == slots_of(empty) | {f"{role}:1": (ours, None)}
    assert [item["order_id"] for item in scoped["orders_active"]] == orders[:1]
    assert everything["chat_id"] is None
    assert (
        slots_of(everything).items()
        >= {f"{role}:1": (ours, None), f"{role}:2": (theirs, None)}.items()
    )
    assert {item["order_id"] for item in everything["orders_active"]} & set(orders) == set(
        orders[:2]
    )


def test_slots_are_claimed_filled_and_dealt(board, chat):
    def add(name, state, **fields):
        job(board, chat, state, f"{name}{chat}", **fields)

    add("plain", "running")
    add("claims", "running", live_workspace_slot=1)
    add("clashes", "running", live_workspace_slot=1)
    add("far", "running", live_workspace_slot=5)
    add("old", "queued")
    add("last", "queued", priority=3)
    add("urgent", "queued", priority=1)
    add("blocked", "blocked")
    add("design", "queued", role="art")
    add("unseen", "queued", role="art")
    shown = slots_of(board.get(SNAPSHOT, chat_id=chat))
    assert [(w, *(n and n.removesuffix(str(chat)) for n in pair)) for w, pair in shown.items()] == [
        ("art:1", None, "design"),
        ("backend:1", "claims", "old"),
        ("backend:2", "plain", "last"),
        ("backend:3", "clashes", None),
        ("backend:4", None, "urgent"),
        ("backend:5", "far", None),
    ]


def test_defaults_late_reports_and_titles(board, chat):
    def current():
        return board.get(SNAPSHOT, chat_id=chat)["workers"][0]["current"]

    before = time.time()
    job_id = job(board, str(chat), "RUNNING", title="Two\r\nlines " + "x" * 200)
    first = current()
    assert before <= first["created_at"] == first["updated_at"] <= time.time()
    assert (first["priority"], first["request_type"], first["owner"]) == (2, "task", None)
    assert first["title"] == "Two lines " + "x" * 110

    job(board, chat, "done", job_id, updated_at=before)
    assert current() == first
    job(board, chat, job_id=job_id, updated_at="2100-01-01 01:00:00 +0100")
    assert (current()["created_at"], current()["updated_at"]) == (first["created_at"], 4102444800.0)
    job(board, chat, job_id=job_id, updated_at=4102444800500)
    assert current()["updated_at"] == 4102444800.5


@pytest.mark.parametrize(
    "bad",
    [
        {"state": "asleep"},
        {"role": None},
        {"chat_id": 2**63},
        {"chat_id": 1.5},
        {"priority": 4},
        {"live_workspace_slot": 10**9},
        {"updated_at": "soon"},
        {"updated_at": "2700-01-01T00:00:00Z"},
        {"created_at": -1},
        {"job_id": "another"},
    ],
    ids=str,
)
def test_a_bad_report_is_refused_over_http_and_listed_over_nats(board, bad):
    body, (field,) = {"chat_id": 1, "role": "r", "state": "done", "title": ""} | bad, bad
    response = board.ingest.put("/api/v1/jobs/bad", json=body)
    assert response.status_code == 422
    assert response.json()["detail"].startswith(f"{field}: ")
    board.wire().request("botplane.job.bad", body)
    board.settle()
    listed = board.get("/api/v1/log/rejected")["items"][0]
    assert (listed["subject"], listed["reason"]) == ("botplane.job.bad", response.json()["detail"])


def test_over_nats_the_subject_gives_the_id(board, chat):
    wire, shared = board.wire(), {"chat_id": chat, "title": "t"}
    wire.request("botplane.job.a%20b.c", shared | {"role": "backend", "state": "running"})
    wire.request("botplane.order.o%2F1", shared | {"order_id": "o/1", "status": "active"})
    wire.request(b"botplane.order.\xff", shared | {"status": "active"})
    snapshot = board.get(SNAPSHOT, chat_id=chat)
    assert slots_of(snapshot)["backend:1"] == ("a b.c", None)
    assert [item["order_id"] for item in snapshot["orders_active"]] == ["o/1"]


@pytest.mark.parametrize("path", PATHS)
def test_the_token_and_the_errors(board, path):
    def refusal(method="GET", rest="", **options):
        response = board.anyone.request(method, path + rest, **options)
        assert response.headers["x-ed-api-version"] == "v1"
        return response.status_code, response.json()

    token = board.secrets["BOT_STATUS_HTTP_TOKEN"]
    with board.anyone.stream("GET", path, params={"token": token}) as response:
        assert response.status_code == 200
    for how in ({}, {"params": {"token": "é"}}, {"headers": {"Authorization": "Bearer wrong"}}):
        assert refusal(**how) == (401, {"error": "unauthorized"})
    for chat_id in ("abc", "1.5", 2**63):
        assert refusal(params={"token": token, "chat_id": chat_id}) == (
            400,
            {"error": "invalid_chat_id"},
        )
    assert refusal("POST") == (405, {"error": "method_not_allowed"})
    assert refusal(rest="s") == (404, {"error": "not_found"})
    assert token not in board.output


def test_the_default_limits_an_empty_token_and_the_second_listener(new_server):
    address = f"127.0.0.1:{free_port()}"
    server = new_server(BOT_STATUS_HTTP_TOKEN="", BOT_STATUS_HTTP_LISTEN=address).start()
    second = server.client()
    second.base_url = f"http://{address}"

    started, allowed = time.monotonic(), 0
    while (limited := second.get(PATHS[allowed % 2 * 2])).status_code == 200:
        allowed += 1
    assert 4 <= allowed <= 4 + 2 * (time.monotonic() - started)
    assert (limited.status_code, limited.headers["retry-after"]) == (429, "1")
    assert limited.json() == {"error": "rate_limited"}
    eventually(lambda: server.anyone.get(SNAPSHOT).status_code == 200)

    def another_stream():
        with second.stream("GET", STREAM) as response:
            return response.status_code == 200

    with sse.listen(second, STREAM), sse.listen(server.anyone, PATHS[3]):
        third = second.get(STREAM)
        assert (third.status_code, third.headers["retry-after"]) == (429, "5")
        assert third.json() == {"error": "too_many_streams"}
    eventually(another_stream)

    headers = {"X-Admin-Token": server.secrets["ADMIN_TOKEN"]}
    for path in ("/bots", "/health", "/openapi.json", "/api/v1/jobs/x"):
        assert second.get(path, headers=headers).json() == {"error": "not_found"}


def test_reports_outlive_postgres_and_an_open_stream_catches_up(new_server):
    server = new_server(BOT_STATUS_HTTP_SNAPSHOT_RPS=0).start()
    with sse.listen(server.admin, STREAM) as stream:
        sse.take(stream, 1)
        with postgres_down(server):
            job_id = job(server, 1)
            for path in (SNAPSHOT, STREAM):
                response = server.admin.get(path)
                assert (response.status_code, response.json()) == (
                    503,
                    {"error": "service_unavailable"},
                )
        assert slots_of(sse.take(stream, 1)[0][1]) == {"backend:1": (job_id, None)}


def test_the_example_agent(board):
    agent = Path(__file__).parents[2] / "examples/job_agent.py"
    with (
        sse.listen(board.admin, STREAM, chat_id=123) as stream,
        subprocess.Popen(
            [sys.executable, agent, "0.5"], env={"BOT_NATS_URL": board.nats_url()}
        ) as run,
    ):
        eventually(
            lambda: any(worker["current"] for worker in sse.take(stream, 1)[0][1]["workers"])
        )
    assert run.returncode == 0
    done = board.get(SNAPSHOT, chat_id=123)
    assert (done["orders_active"], set(slots_of(done).values())) == ([], {(None, None)})
