"""Retries, dead letters and guards."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from unittest.mock import ANY

import pytest

from tests.support.signals import EXAMPLE, steps
from tests.support.waiting import eventually


def retry(signal_server, letter):
    return signal_server.admin.post(f"/api/v1/dlq/{letter['id']}/retry")


def resolve(signal_server, letter, note="Handled by hand"):
    return signal_server.admin.post(
        f"/api/v1/dlq/{letter['id']}/resolve", json={"resolution_note": note}
    )


def detail(signal_server, letter):
    return signal_server.get(f"/api/v1/dlq/{letter['id']}")


def asked(signal_server):
    return sorted(call.provider for call in signal_server.providers.calls)


def test_a_market_outage_is_retried_then_dead_lettered_and_two_retries_decide_once(
    new_signal_server,
):
    signal_server = new_signal_server().start()
    signal_server.enable("chatgpt", "deepseek")
    signal_server.exchange.fail_with = 503
    event = signal_server.run_signal()
    assert steps(event) == [
        "RECEIVED",
        "ENQUEUED",
        "RETRYING",
        "RETRYING",
        "DEAD_LETTERED",
        "FAILED",
    ]
    assert (len(signal_server.exchange.requests), asked(signal_server)) == (3, [])
    (letter,) = signal_server.letters(event["event_id"])
    assert letter == {
        "id": event["timeline"][-2]["details"]["dlq_id"],
        "event_id": event["event_id"],
        "stage": "enrich",
        "reason_code": "PROVIDER_ERROR",
        "error_message": "The exchange answered 503",
        "retry_count": 2,
        "created_at": ANY,
        "resolved_at": None,
    }
    payload = EXAMPLE | {"ts_utc": event["ts_utc"]}
    more = {"payload": payload, "last_retry_at": ANY, "resolution_note": None}
    assert detail(signal_server, letter) == letter | more

    signal_server.exchange.fail_with = None
    signal_server.exchange.hold()
    with ThreadPoolExecutor(2) as pool:
        answers = [answer.json() for answer in pool.map(retry, [signal_server] * 2, [letter] * 2)]
    message = "Entry re-enqueued for enrich processing"
    assert (
        answers
        == [{"id": letter["id"], "status": "retrying", "message": message, "retry_count": 3}] * 2
    )
    assert signal_server.event(event["event_id"])["status"] == "ENQUEUED"
    signal_server.exchange.release()

    event = signal_server.finished(event["event_id"])
    assert steps(event)[6:] == ["REQUEUED", "ENRICHED", "MODEL_DONE", "MODEL_DONE", "PUBLISHED"]
    assert (asked(signal_server), signal_server.get("/api/v1/decisions")["total"]) == (
        ["deepseek", "openai"],
        2,
    )
    after = detail(signal_server, letter)
    assert letter["created_at"] < after["last_retry_at"] < after["resolved_at"]
    refused = retry(signal_server, letter)
    assert refused.status_code == 400
    assert refused.json() == {"detail": "Cannot retry a resolved DLQ entry"}

    metrics = signal_server.admin.get("/api/v1/metrics").text
    for line in (
        'botplane_stage_attempts_total{outcome="PROVIDER_ERROR",stage="enrich"} 3.0',
        'botplane_stage_seconds_count{stage="evaluate"} 2.0',
        'botplane_model_calls_total{model="chatgpt",outcome="OK"} 1.0',
        'botplane_model_tokens_total{model="deepseek"} 1250.0',
        'botplane_dead_letters_total{reason_code="PROVIDER_ERROR",stage="enrich"} 1.0',
    ):
        assert line in metrics


def test_an_unknown_coin_is_dead_lettered_at_once_and_can_be_resolved_by_hand(signal_server):
    event = signal_server.run_signal(symbol="NOSUCHCOIN")
    assert steps(event)[2:] == ["DEAD_LETTERED", "FAILED"]
    (letter,) = signal_server.letters(event["event_id"])
    assert (letter["reason_code"], letter["retry_count"]) == ("UNKNOWN_SYMBOL", 0)

    assert retry(signal_server, letter).json()["retry_count"] == 1
    signal_server.finished(event["event_id"])
    assert signal_server.letters(event["event_id"]) == [letter | {"retry_count": 1}]

    resolved = resolve(signal_server, letter).json()
    after = detail(signal_server, letter)
    assert resolved == {
        "id": letter["id"],
        "status": "resolved",
        "resolved_at": after["resolved_at"],
    }
    assert after["resolution_note"] == "Handled by hand"
    assert (
        resolve(signal_server, letter, "Again").status_code
        == retry(signal_server, letter).status_code
        == 400
    )


def test_dead_letter_filters(signal_server):
    signal_server.enable("chatgpt")
    signal_server.providers.behave("openai", "unauthorized")
    first, second = signal_server.run_signal(symbol="NOSUCHCOIN"), signal_server.run_signal()
    (unknown,), (refused,) = (
        signal_server.letters(first["event_id"]),
        signal_server.letters(second["event_id"]),
    )
    resolve(signal_server, unknown)

    def found(**query):
        page = signal_server.get("/api/v1/dlq", **{"since": first["received_at"]} | query)
        assert page["total"] == len(page["items"])
        return [item["id"] for item in page["items"]]

    assert found() == [refused["id"], unknown["id"]]
    assert found(stage="ENRICH") == found(reason_code="unknown_symbol") == [unknown["id"]]
    assert found(resolved=True) == found(until=refused["created_at"]) == [unknown["id"]]
    assert found(stage="evaluate") == found(resolved=False) == [refused["id"]]
    assert found(since=unknown["created_at"]) == [refused["id"]]
    assert found(stage="publish") == found(stage="enqueue") == found(event_id="nothing") == []


def test_with_no_model_enabled_the_signal_waits_in_the_queue_for_one(signal_server):
    signal_server.enable()
    event = signal_server.run_signal()
    (letter,) = signal_server.letters(event["event_id"])
    assert (event["status"], letter["stage"], letter["reason_code"]) == (
        "FAILED",
        "evaluate",
        "NO_MODEL_ENABLED",
    )
    signal_server.enable("gemini")
    assert (
        retry(signal_server, letter).json()["message"]
        == "Entry re-enqueued for evaluate processing"
    )
    assert signal_server.finished(event["event_id"])["status"] == "PUBLISHED"
    assert signal_server.letters(event["event_id"], resolved=False) == []


@pytest.mark.parametrize(
    ("behaviour", "code"),
    [
        ("truncated", "TRUNCATED"),
        ("refused", "REFUSED"),
        ("empty", "EMPTY_REPLY"),
        ("malformed", "MALFORMED_REPLY"),
        ("overloaded", "PROVIDER_ERROR"),
    ],
)
def test_a_failure_is_never_a_decision_and_a_retry_asks_that_model_only(
    signal_server, behaviour, code
):
    signal_server.enable("chatgpt", "claude")
    signal_server.providers.behave("anthropic", behaviour)
    event = signal_server.run_signal()
    assert (event["status"], [d["model"] for d in event["decisions"]]) == ("PUBLISHED", ["chatgpt"])
    (letter,) = signal_server.letters(event["event_id"])
    assert (letter["stage"], letter["reason_code"]) == ("evaluate", code)
    assert detail(signal_server, letter)["payload"]["model"] == "claude"

    signal_server.providers.reset()
    retry(signal_server, letter)
    eventually(lambda: detail(signal_server, letter)["resolved_at"])
    event = signal_server.event(event["event_id"])
    assert (asked(signal_server), len(event["decisions"])) == (["anthropic"], 2)
    assert (event["status"], steps(event).count("PUBLISHED")) == ("PUBLISHED", 1)


def test_the_configured_time_out_ends_a_call(signal_server):
    signal_server.enable("deepseek", timeout_ms=200)
    signal_server.providers.behave("deepseek", "stalling")
    (letter,) = signal_server.letters(signal_server.run_signal()["event_id"])
    assert (letter["reason_code"], letter["retry_count"]) == ("TIMEOUT", 2)


def test_retry_after_is_honoured(signal_server):
    times = []
    signal_server.enable("chatgpt")
    signal_server.providers.behave(
        "openai", lambda _: times.append(time.time()) or ("ok" if times[1:] else "rate_limited")
    )
    event = signal_server.run_signal()
    assert steps(event)[3:] == ["RETRYING", "MODEL_DONE", "PUBLISHED"]
    assert times[1] - times[0] >= 1
    assert signal_server.letters(event["event_id"]) == []


def test_resolving_an_entry_calls_off_its_retry(signal_server):
    signal_server.enable("chatgpt")
    signal_server.providers.behave("openai", "unauthorized")
    (letter,) = signal_server.letters(event_id := signal_server.run_signal()["event_id"])
    with signal_server.holding("openai"):
        retry(signal_server, letter)
        eventually(lambda: len(signal_server.providers.calls) == 2)
        assert resolve(signal_server, letter).status_code == 200
    signal_server.run_signal()
    assert [signal_server.event(event_id)[key] for key in ("status", "decisions")] == ["FAILED", []]


def test_a_slow_model_and_a_signal_that_waits_hold_up_no_other(new_signal_server):
    settings = {"BOTPLANE_MODEL_CONCURRENCY": 2, "RETRY_BASE_DELAY_MS": 600_000}
    signal_server = new_signal_server(**settings, RETRY_MAX_DELAY_MS=600_000).start()
    signal_server.enable("chatgpt", "deepseek")
    signal_server.providers.behave(
        "deepseek", lambda call: "overloaded" if "waits" in call.text else "ok"
    )
    with signal_server.holding("openai"):
        waiting = [signal_server.submit(source="waits") for _ in range(4)]
        others = [signal_server.submit() for _ in range(4)]
        eventually(lambda: signal_server.get("/api/v1/decisions", model="deepseek")["total"] == 4)
        eventually(lambda: asked(signal_server) == ["deepseek"] * 8 + ["openai"] * 2)
    assert {signal_server.finished(event_id)["status"] for event_id in others} == {"PUBLISHED"}
    assert {signal_server.event(event_id)["status"] for event_id in waiting} == {"ENRICHED"}


def test_the_guards_reject_with_a_reason_and_the_baseline_needs_no_key(new_signal_server):
    guards = {"BOTPLANE_SIGNAL_MAX_AGE_SECONDS": 600, "BOTPLANE_SIGNAL_MAX_DRIFT_BPS": 100}
    signal_server = new_signal_server(
        **guards, BOTPLANE_BASELINE_MODEL="true", FEATURE_PROFILE="crypto_perps_v1"
    ).start()
    now = datetime.now(UTC).isoformat()

    old = signal_server.run_signal()
    assert signal_server.exchange.requests == []
    drifted = signal_server.run_signal(ts_utc=now, entry_price=40_000)
    for event, code in ((old, "SIGNAL_TOO_OLD"), (drifted, "PRICE_DRIFT")):
        assert (event["status"], event["decisions"]) == ("REJECTED", [])
        assert event["timeline"][-1]["details"] == {"reason_code": code, "reason": ANY}
    assert "500 bps; the limit is 100" in drifted["timeline"][-1]["details"]["reason"]

    fine = signal_server.run_signal(ts_utc=now)
    assert (fine["status"], fine["decisions"][0]["model"]) == ("PUBLISHED", "baseline")
    assert fine["enriched"]["feature_profile"] == "crypto_perps_v1"
    assert (signal_server.providers.calls, signal_server.get("/api/v1/dlq")["total"]) == ([], 0)
