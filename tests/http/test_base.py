"""What every route has in common, and the routes about the server itself."""

import json
import re
from datetime import datetime

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from botplane.http.endpoint import Routes
from botplane.runtime.domains import ROUTES, STREAMS
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

ENDPOINTS = [endpoint for routes in ROUTES for endpoint in routes.endpoints]


def test_a_route_without_an_access_rule_cannot_be_declared():
    async def handler() -> None: ...

    with pytest.raises(TypeError, match="access"):
        Routes("")("GET", "/open")
    with pytest.raises(TypeError, match="GET /open has no access rule"):
        Routes("")("GET", "/open", access=None)(handler)


def test_unknown_paths_and_methods_are_answered_in_the_dialect_of_their_neighbours(server):
    missing = server.anyone.get("/nothing")
    assert (missing.status_code, missing.json()) == (404, {"detail": "Not found"})
    wrong = server.admin.post("/bots")
    assert (wrong.status_code, wrong.headers["allow"]) == (405, "GET")
    assert wrong.json() == {"detail": "Method not allowed"}
    assert server.anyone.put("/api/v1/ready").json()["error"]["code"] == "METHOD_NOT_ALLOWED"
    assert server.anyone.get("/api/v1/ready/more").json()["error"]["code"] == "NOT_FOUND"


def test_head_and_a_trailing_slash_are_understood(server):
    assert server.anyone.head("/health").status_code == 200
    assert server.admin.get("/bots/").status_code == 200


def test_a_request_id_is_given_or_kept_and_is_in_the_log_line_without_the_query(server):
    assert re.fullmatch("[0-9a-f]{16}", server.anyone.get("/nothing").headers["x-request-id"])
    headers = {"X-Request-ID": (request_id := unique("request"))}
    response = server.admin.get("/api/v1/log?token=hush", headers=headers)
    assert response.headers["x-request-id"] == request_id
    (line,) = eventually(lambda: [x for x in server.output.splitlines() if request_id in x])
    assert json.loads(line).items() >= {"path": "/api/v1/log", "status": 200}.items()
    assert "hush" not in line


def test_health_and_readiness(server):
    healthy = {"status": "healthy", "kubernetes": "disabled", "database": "connected"}
    assert server.anyone.get("/health").json() == healthy
    assert server.anyone.get("/api/v1/health").json() == {"status": "ok"}
    ready = server.anyone.get("/api/v1/ready").json()
    assert datetime.fromisoformat(ready.pop("timestamp")).tzname() == "UTC"
    assert ready == {"status": "ready", "dependencies": {"nats": "ok", "postgres": "ok"}}


def test_metrics_count_by_route_and_show_lag(server):
    server.beat(bot_id := unique())
    server.await_timeline(bot_id, "bot.first_seen")
    server.bot(bot_id)
    response = server.bearer(server.secrets["AUTH_TOKEN_READ"]).get("/api/v1/metrics")
    assert response.headers["content-type"].startswith("text/plain")
    samples = {
        (sample.name, *sorted(sample.labels.values())): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }
    assert samples["botplane_projection_lag", "heartbeats"] == 0
    assert samples["botplane_events_projected_total", "heartbeats"] >= 1
    assert samples["botplane_http_requests_total", "/api/v1/bots/{bot_id}", "200", "GET"] >= 1
    assert bot_id not in response.text


def test_openapi_is_valid_and_has_every_route(server):
    document = server.anyone.get("/openapi.json").json()
    validate(document)
    described = {
        (method.upper(), path) for path, ops in document["paths"].items() for method in ops
    }
    assert described == {
        (endpoint.method, endpoint.path) for endpoint in ENDPOINTS if endpoint.method != "WEBSOCKET"
    }


def test_answers_fit_the_openapi_document(server):
    document = server.anyone.get("/openapi.json").json()
    server.beat(bot_id := unique())
    server.admin.post(bot_path(bot_id, "/keys"))
    for endpoint in ENDPOINTS:
        if endpoint.method == "GET" and endpoint.media_type == "application/json":
            path = re.sub("{.*?}", bot_id, endpoint.path)
            for response in (server.admin.get(path), server.anyone.get(path)):
                answers = document["paths"][endpoint.path]["get"]["responses"]
                schema = answers[str(response.status_code)]["content"]["application/json"]["schema"]
                whole = schema | {"components": document["components"]}
                Draft202012Validator(whole).validate(response.json())


def test_asyncapi_has_every_event_and_no_dangling_reference(server):
    response = server.anyone.get("/asyncapi.json")
    document = response.json()
    assert document["channels"]["heartbeat"]["address"] == "botplane.heartbeat.{id}"
    assert document["operations"]["receive_heartbeat"]["action"] == "receive"
    of_streams = [each for name, each in document["channels"].items() if "bot_" not in name]
    described = {name for channel in of_streams for name in channel["messages"]}
    assert described == {
        event.type_name for stream in STREAMS if not stream.internal for event in stream.events
    }
    referenced = set(re.findall(r'"#/components/schemas/([^"]+)"', response.text))
    assert referenced == set(document["components"]["schemas"])
