"""One of the two servers is away."""

import signal

from tests.support.outages import postgres_down
from tests.support.server import bot_path
from tests.support.waiting import eventually


def test_ingest_outlives_postgres(new_server):
    server = new_server().start()
    server.admin.put(bot_path("keyed"))
    first, second = (server.admin.post(bot_path("keyed", "/keys")).json() for _ in range(2))

    def send_with(key):
        sent = server.bearer(key["api_key"]).post("/ingest/heartbeat", json={"bot_id": "keyed"})
        return sent.status_code

    with postgres_down(server):
        server.beat("over-http")
        server.wire().request("botplane.heartbeat.over-nats", {"bot_id": "over-nats"})
        assert server.admin.delete(bot_path("keyed", f"/keys/{second['id']}")).status_code == 204
        assert (send_with(first), send_with(second)) == (202, 401)

        stored = server.admin.put(bot_path("registered"))
        assert stored.status_code == 202
        assert stored.json()["detail"].startswith("Stored, but not yet visible")

        for path in ("/bots", bot_path("keyed"), "/api/v1/log", "/api/v1/fleet/summary"):
            response = server.admin.get(path)
            assert response.status_code == 503
            assert response.json()["detail"].startswith("The database is unavailable")
        ready = server.anyone.get("/api/v1/ready")
        assert (ready.status_code, ready.json()["status"]) == (503, "not_ready")
        assert ready.json()["dependencies"] == {
            "nats": "ok",
            "postgres": "error: connection refused",
        }
        assert server.get("/health")["database"] == "disconnected"
        assert server.get("/api/v1/health") == {"status": "ok"}
        metrics = server.admin.get("/api/v1/metrics").text
        assert 'botplane_projection_lag{projection="heartbeats"} 3.0' in metrics
        assert 'botplane_dependency_up{dependency="postgres"} 0.0' in metrics
        assert 'botplane_service_failures_total{service="heartbeats projector"} 0.0' not in metrics
        assert server.cli("status").returncode == 1

    server.wait_until_ready()
    server.settle()
    listed = [bot["bot_id"] for bot in server.get("/bots")["items"]]
    assert listed == ["keyed", "over-http", "over-nats", "registered"]
    assert server.get("/api/v1/log/rejected")["total"] == 0


def test_with_nats_frozen_writes_are_refused_and_lists_still_answer(new_server):
    server = new_server().start()
    server.beat("early")
    server.settle()
    nats_server = server.child("nats-server")
    nats_server.send_signal(signal.SIGSTOP)
    try:
        refused = server.ingest.post("/ingest/heartbeat", json={"bot_id": "early"})
        assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        assert refused.json()["detail"].startswith("The log is unavailable")
        assert server.get("/bots")["total"] == 1
        assert server.anyone.get("/api/v1/ready").json()["dependencies"]["nats"].startswith("error")
    finally:
        nats_server.send_signal(signal.SIGCONT)
    eventually(lambda: server.beat("late") or server.timeline("late") == ["bot.first_seen"])


def test_an_event_from_a_newer_release_stops_its_projectors_and_says_so(new_server):
    server = new_server().start()
    server.admin.put(bot_path("before"))
    newer = {"type": "bot.teleported", "version": 1, "data": {"bot_id": "before"}}
    wire = server.wire("botplane")
    wire.request("botplane.fleet.bot.before", b"not even JSON")
    ack = wire.request("botplane.fleet.bot.before", newer)

    for _ in ("while serving", "after a restart"):
        status = eventually(lambda: next((s for s in statuses(server) if s["error"]), None))
        assert (status["position"], status["lag"]) == (ack["seq"] - 1, 1)
        assert "'bot.teleported' version 1" in status["error"]
        assert "Upgrade botplane" in status["error"]
        assert server.admin.put(bot_path("after")).status_code == 503
        eventually(lambda: server.get("/api/v1/log/rejected")["total"] == 1)
        server.beat("still-accepted")
        eventually(lambda: server.get("/bots")["total"] == 2)
        assert server.cli("status").returncode == 1
        assert (
            "Upgrade botplane" in server.anyone.get("/api/v1/ready").json()["dependencies"]["nats"]
        )
        server.stop()
        server.start(ready=False)


def statuses(server):
    return server.get("/api/v1/projections")["items"]
