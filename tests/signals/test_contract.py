"""Signals, events and decisions, as the contract has them, against the running server."""

import json
import uuid
from datetime import datetime, timedelta, timezone
from unittest.mock import ANY

import pytest

from tests.support.providers import DECISION
from tests.support.server import unique
from tests.support.signals import EXAMPLE, receive, steps
from tests.support.waiting import eventually

TS = "2024-01-15T10:30:00.000000Z"


def test_the_example_signal_is_published_with_its_full_timeline(signal_server):
    signal_server.enable("chatgpt", "gemini")
    submitter = signal_server.bearer(signal_server.secrets["AUTH_TOKEN_SUBMIT"])
    with signal_server.socket(model="chatgpt") as socket:
        response = submitter.post("/api/v1/signals", json=EXAMPLE)
        pushed = receive(socket)
    assert response.status_code == 201
    event_id, status, received_at = response.json().values()
    assert list(response.json()) == ["event_id", "status", "received_at"]
    assert (uuid.UUID(event_id).version, status) == (4, "ENQUEUED")

    event = signal_server.finished(event_id)
    timeline, briefs = event["timeline"], event["decisions"]
    no_flags = {"missing_data": [], "stale_data": [], "provider_errors": []}
    assert event == EXAMPLE | {
        "event_id": event_id,
        "ts_utc": TS,
        "received_at": received_at,
        "status": "PUBLISHED",
        "timeline": [
            {"status": "RECEIVED", "timestamp": received_at},
            {"status": "ENQUEUED", "timestamp": ANY},
            {"status": "ENRICHED", "timestamp": ANY},
            *(
                {"status": "MODEL_DONE", "timestamp": ANY, "details": {"model": b["model"]}}
                for b in briefs
            ),
            {"status": "PUBLISHED", "timestamp": ANY},
        ],
        "enriched": {"feature_profile": "trend_follow_v1", "quality_flags": no_flags},
        "decisions": [{"model": ANY, "decision": "FOLLOW_ENTER", "confidence": 0.78}] * 2,
    }
    assert {brief["model"] for brief in briefs} == {"chatgpt", "gemini"}
    times = [datetime.fromisoformat(step["timestamp"]) for step in timeline]
    assert times == sorted(times)
    assert signal_server.get(f"/api/v1/events/{event_id.upper()}/status") == {
        "event_id": event_id,
        "status": "PUBLISHED",
        "current_stage": "COMPLETE",
        "duration_ms": (times[-1] - times[0]) // timedelta(milliseconds=1),
    }

    listed = {
        key: value
        for key, value in event.items()
        if key in EXAMPLE or key.endswith(("_id", "_at", "status"))
    }
    del listed["ts_utc"], listed["liquidation_price"]
    assert signal_server.get("/api/v1/events", limit=1) == {
        "items": [listed],
        "total": ANY,
        "limit": 1,
        "offset": 0,
    }

    about = {"event_id": event_id, "symbol": "BTC", "event_type": "OPEN_SIGNAL", "model": "chatgpt"}
    decision = signal_server.get("/api/v1/decisions", model="chatgpt")["items"][0]
    assert decision == about | DECISION | {"id": ANY, "evaluated_at": pushed["published_at"]}
    assert pushed == about | {"type": "decision", "decision": DECISION, "published_at": ANY}
    call = next(call for call in signal_server.providers.calls if call.provider == "openai")
    meta = {"model_name": "chatgpt", "model_version": call.model, "latency_ms": ANY}
    assert signal_server.get(f"/api/v1/decisions/{decision['id']}") == decision | {
        "model_meta": meta | {"status": "SUCCESS", "tokens_used": 1250}
    }
    shown = signal_server.get(f"/api/v1/decisions/{decision['id']}/prompt")
    assert shown == {"instructions": call.instructions, "data": call.text}


def test_status_and_stage_follow_the_signal(signal_server):
    def progress():
        found = signal_server.get(f"/api/v1/events/{event_id}/status")
        return found["status"], found["current_stage"]

    signal_server.enable("claude")
    with signal_server.holding("anthropic"):
        signal_server.exchange.hold()
        event_id = signal_server.submit(symbol="LINK")
        assert progress() == ("ENQUEUED", "ENRICH")
        assert [signal_server.event(event_id)[key] for key in ("enriched", "decisions")] == [
            None,
            [],
        ]
        signal_server.exchange.release()
        eventually(lambda: progress() == ("ENRICHED", "EVALUATE"))
    eventually(lambda: progress() == ("PUBLISHED", "COMPLETE"))


def test_a_signal_is_in_the_timeline_of_the_bot_that_is_its_source(signal_server):
    signal_server.enable("deepseek")
    signal_server.run_signal(source=(bot_id := unique()))
    names = ("received", "enriched", "model_asked", "model_decided", "published")
    signal_server.await_timeline(bot_id, *(f"signal.{name}" for name in names))


def test_what_real_senders_send_is_taken(signal_server):
    signal_server.enable("chatgpt")
    sent = EXAMPLE | {
        "event_type": "close_signal",
        "signal_direction": "Close_Long",
        "symbol": "btc/usdt:usdt",
        "entry_price": "42000.5",
        "ts_utc": 1705314600000,
        "comment": "unknown",
    }
    del sent["liquidation_price"]
    response = signal_server.admin.post(
        "/api/v1/signals", content=json.dumps(sent).encode("utf-8-sig")
    )
    event = signal_server.finished(response.json()["event_id"])
    assert [event[key] for key in EXAMPLE] == [
        *("CLOSE_SIGNAL", "btc/usdt:usdt", "close_long", 42000.5, 0.1, None, TS, "strategy_alpha")
    ]
    assert steps(event)[-1] == "PUBLISHED"


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("entry_price", 0, "must be greater than 0"),
        ("size", -1, "must be greater than 0"),
        ("liquidation_price", 0, "must be greater than 0"),
        ("entry_price", "NaN", "must be a finite number"),
        ("entry_price", float("inf"), "must be a finite number"),
        ("entry_price", 10**400, ANY),
        ("size", True, "must be a number"),
        ("event_type", "MAYBE", "must be 'OPEN_SIGNAL' or 'CLOSE_SIGNAL'"),
        ("signal_direction", "up", ANY),
        ("symbol", "X" * 41, "must have at most 40 characters"),
        ("symbol", "", ANY),
        ("source", "x" * 129, "must have at most 128 characters"),
        ("source", "a\0", "must not contain a NUL character"),
        ("ts_utc", "yesterday", ANY),
        ("ts_utc", "20260214083500", ANY),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_invalid_signal_is_a_400_that_names_the_field(signal_server, field, value, message):
    response = signal_server.admin.post(
        "/api/v1/signals", content=json.dumps(EXAMPLE | {field: value})
    )
    assert response.status_code == 400
    details = [{"field": field, "message": message}]
    error = {"code": "VALIDATION_ERROR", "message": "Invalid request body", "details": details}
    assert response.json() == {"error": error}


def test_every_missing_field_is_listed(signal_server):
    details = signal_server.admin.post("/api/v1/signals", json={}).json()["error"]["details"]
    assert {detail["field"] for detail in details} == set(EXAMPLE) - {"liquidation_price"}


@pytest.mark.parametrize(
    ("request_line", "body", "status", "code", "message"),
    [
        ("POST /signals", b"{", 400, "VALIDATION_ERROR", "Invalid request body"),
        ("POST /signals", b" " * (2**20 + 1), 413, "PAYLOAD_TOO_LARGE", ANY),
        ("GET /signals", b"", 405, "METHOD_NOT_ALLOWED", ANY),
        ("GET /events/nothing", b"", 404, "NOT_FOUND", "Event not found"),
        (f"GET /events/{uuid.UUID(int=0)}/status", b"", 404, "NOT_FOUND", "Event not found"),
        ("GET /events/a/b", b"", 404, "NOT_FOUND", ANY),
        ("GET /events/%00", b"", 400, "VALIDATION_ERROR", ANY),
        ("GET /decisions/dec-001", b"", 404, "NOT_FOUND", "Decision not found"),
        ("GET /dlq/dlq-001", b"", 404, "NOT_FOUND", ANY),
        ("POST /dlq/dlq-001/retry", b"", 404, "NOT_FOUND", ANY),
        ("POST /dlq/dlq-001/resolve", b'{"resolution_note": "x"}', 404, "NOT_FOUND", ANY),
        ("POST /dlq/dlq-001/resolve", b"{}", 400, "VALIDATION_ERROR", ANY),
        ("GET /ws/stream", b"", 426, "UPGRADE_REQUIRED", ANY),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_have_the_contracts_shape(signal_server, request_line, body, status, code, message):
    method, path = request_line.split()
    response = signal_server.admin.request(method, f"/api/v1{path}", content=body)
    assert (response.status_code, list(response.json())) == (status, ["error"])
    assert [response.json()["error"][key] for key in ("code", "message")] == [code, message]


@pytest.mark.parametrize("path", ["events", "decisions", "dlq"])
def test_lists_take_fifty_by_default_and_a_hundred_at_most(signal_server, path):
    page = signal_server.get(f"/api/v1/{path}")
    assert (list(page), page["limit"], page["offset"]) == (
        ["items", "total", "limit", "offset"],
        50,
        0,
    )
    assert signal_server.get(f"/api/v1/{path}", limit=100, offset=2**70)["items"] == []
    for query in ("limit=0", "limit=101", "offset=-1", "since=then", "until=1e99"):
        response = signal_server.admin.get(f"/api/v1/{path}?{query}")
        assert response.status_code == 400
        assert response.json()["error"]["details"][0]["field"] == query.partition("=")[0]


@pytest.fixture(scope="module")
def three(signal_server):
    """Three signals, one after another. The last fails."""
    signal_server.enable("chatgpt", "claude")
    signal_server.providers.behave(
        "anthropic", {"decision": "hold", "confidence": 0.3, "size_pct": 0, "reasons": ["wait"]}
    )
    return [
        signal_server.run_signal(symbol="ETH-PERP", source="first"),
        signal_server.run_signal(symbol="SOL", source="second", event_type="CLOSE_SIGNAL"),
        signal_server.run_signal(symbol="NOSUCHCOIN", source="second"),
    ]


def just_before(time):
    return (datetime.fromisoformat(time) - timedelta(microseconds=1)).isoformat()


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({}, [2, 1, 0]),
        ({"symbol": "ETH-PERP"}, [0]),
        ({"symbol": "ETH"}, []),
        ({"event_type": "close_signal"}, [1]),
        ({"source": "second"}, [2, 1]),
        ({"status": "published"}, [1, 0]),
        ({"status": "FAILED", "source": "second"}, [2]),
        ({"status": "ENQUEUED"}, []),
    ],
)
def test_event_filters(signal_server, three, query, expected):
    period = {
        "since": just_before(three[0]["received_at"]),
        "until": three[2]["timeline"][-1]["timestamp"],
    }
    page = signal_server.get("/api/v1/events", **period, **query)
    assert [item["event_id"] for item in page["items"]] == [three[n]["event_id"] for n in expected]
    assert page["total"] == len(expected)


def test_since_and_until_exclude_their_own_instants_and_take_any_offset(signal_server, three):
    since = datetime.fromisoformat(three[0]["received_at"]).astimezone(timezone(timedelta(hours=9)))
    unencoded = f"/api/v1/events?since={since.isoformat()}&until={three[2]['received_at']}"
    assert [item["event_id"] for item in signal_server.get(unencoded)["items"]] == [
        three[1]["event_id"]
    ]
    page = signal_server.get(
        "/api/v1/events", since=since.isoformat(), limit=1, offset=page_end(signal_server, since)
    )
    assert page["items"][0]["event_id"] == three[1]["event_id"]


def page_end(signal_server, since):
    return signal_server.get("/api/v1/events", since=since.isoformat())["total"] - 1


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"model": "Claude"}, [("SOL", "claude"), ("ETH-PERP", "claude")]),
        ({"model": "gemini"}, []),
        ({"symbol": "SOL", "decision": "follow_enter"}, [("SOL", "chatgpt")]),
        ({"event_type": "OPEN_SIGNAL", "decision": "HOLD"}, [("ETH-PERP", "claude")]),
        ({"min_confidence": 0.78}, [("SOL", "chatgpt"), ("ETH-PERP", "chatgpt")]),
        ({"min_confidence": 0.79}, []),
    ],
)
def test_decision_filters(signal_server, three, query, expected):
    period = {"since": three[0]["received_at"], "until": three[2]["received_at"]}
    page = signal_server.get("/api/v1/decisions", **period, **query)
    assert [(item["symbol"], item["model"]) for item in page["items"]] == expected
    assert page["total"] == len(expected)
    for item in page["items"]:
        assert (
            (item["entry_plan"] is None)
            == (item["risk_plan"] is None)
            == (item["model"] == "claude")
        )


@pytest.mark.parametrize(
    "path",
    [
        "events?status=LOST",
        "decisions?min_confidence=2",
        "decisions?min_confidence=nan",
        "decisions?decision=BUY",
        "dlq?stage=cook",
        "dlq?resolved=perhaps",
    ],
)
def test_an_invalid_filter_is_a_400(signal_server, path):
    error = signal_server.admin.get(f"/api/v1/{path}").json()["error"]
    assert error["code"] == "VALIDATION_ERROR"
    assert f"?{error['details'][0]['field']}=" in path
