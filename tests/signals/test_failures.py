"""Retries, dead letters and guards."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from unittest.mock import ANY

import pytest

from tests.support.desk import EXAMPLE, steps
from tests.support.waiting import eventually


def retry(desk, letter):
    return desk.admin.post(f"/api/v1/dlq/{letter['id']}/retry")


def resolve(desk, letter, note="Handled by hand"):
    return desk.admin.post(f"/api/v1/dlq/{letter['id']}/resolve", json={"resolution_note": note})


def detail(desk, letter):
    return desk.get(f"/api/v1/dlq/{letter['id']}")


def asked(desk):
    return sorted(call.provider for call in desk.providers.calls)


def test_a_market_outage_is_retried_then_dead_lettered_and_two_retries_decide_once(new_desk):
    desk = new_desk().start()
    desk.enable("chatgpt", "deepseek")
    desk.exchange.fail_with = 503
    event = desk.run_signal()
    assert steps(event) == [
        "RECEIVED",
        "ENQUEUED",
        "RETRYING",
        "RETRYING",
        "DEAD_LETTERED",
        "FAILED",
    ]
    assert (len(desk.exchange.requests), asked(desk)) == (3, [])
    (letter,) = desk.letters(event["event_id"])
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
    assert detail(desk, letter) == letter | more

    desk.exchange.fail_with = None
    desk.exchange.hold()
    with ThreadPoolExecutor(2) as pool:
        answers = [answer.json() for answer in pool.map(retry, [desk] * 2, [letter] * 2)]
    message = "Entry re-enqueued for enrich processing"
    assert (
        answers
        == [{"id": letter["id"], "status": "retrying", "message": message, "retry_count": 3}] * 2
    )
    assert desk.event(event["event_id"])["status"] == "ENQUEUED"
    desk.exchange.release()

    event = desk.finished(event["event_id"])
    assert steps(event)[6:] == ["REQUEUED", "ENRICHED", "MODEL_DONE", "MODEL_DONE", "PUBLISHED"]
    assert (asked(desk), desk.get("/api/v1/decisions")["total"]) == (["deepseek", "openai"], 2)
    after = detail(desk, letter)
    assert letter["created_at"] < after["last_retry_at"] < after["resolved_at"]
    refused = retry(desk, letter)
    assert refused.status_code == 400
    assert refused.json() == {"detail": "Cannot retry a resolved DLQ entry"}

    metrics = desk.admin.get("/api/v1/metrics").text
    for line in (
        'botplane_stage_attempts_total{outcome="PROVIDER_ERROR",stage="enrich"} 3.0',
        'botplane_stage_seconds_count{stage="evaluate"} 2.0',
        'botplane_model_calls_total{model="chatgpt",outcome="OK"} 1.0',
        'botplane_model_tokens_total{model="deepseek"} 1250.0',
        'botplane_dead_letters_total{reason_code="PROVIDER_ERROR",stage="enrich"} 1.0',
    ):
        assert line in metrics


def test_an_unknown_coin_is_dead_lettered_at_once_and_can_be_resolved_by_hand(desk):
    event = desk.run_signal(symbol="NOSUCHCOIN")
    assert steps(event)[2:] == ["DEAD_LETTERED", "FAILED"]
    (letter,) = desk.letters(event["event_id"])
    assert (letter["reason_code"], letter["retry_count"]) == ("UNKNOWN_SYMBOL", 0)

    assert retry(desk, letter).json()["retry_count"] == 1
    desk.finished(event["event_id"])
    assert desk.letters(event["event_id"]) == [letter | {"retry_count": 1}]

    resolved = resolve(desk, letter).json()
    after = detail(desk, letter)
    assert resolved == {
        "id": letter["id"],
        "status": "resolved",
        "resolved_at": after["resolved_at"],
    }
    assert after["resolution_note"] == "Handled by hand"
    assert resolve(desk, letter, "Again").status_code == retry(desk, letter).status_code == 400


def test_dead_letter_filters(desk):
    desk.enable("chatgpt")
    desk.providers.behave("openai", "unauthorized")
    first, second = desk.run_signal(symbol="NOSUCHCOIN"), desk.run_signal()
    (unknown,), (refused,) = desk.letters(first["event_id"]), desk.letters(second["event_id"])
    resolve(desk, unknown)

    def found(**query):
        page = desk.get("/api/v1/dlq", **{"since": first["received_at"]} | query)
        assert page["total"] == len(page["items"])
        return [item["id"] for item in page["items"]]

    assert found() == [refused["id"], unknown["id"]]
    assert found(stage="ENRICH") == found(reason_code="unknown_symbol") == [unknown["id"]]
    assert found(resolved=True) == found(until=refused["created_at"]) == [unknown["id"]]
    assert found(stage="evaluate") == found(resolved=False) == [refused["id"]]
    assert found(since=unknown["created_at"]) == [refused["id"]]
    assert found(stage="publish") == found(stage="enqueue") == found(event_id="nothing") == []


def test_with_no_model_enabled_the_signal_waits_in_the_queue_for_one(desk):
    desk.enable()
    event = desk.run_signal()
    (letter,) = desk.letters(event["event_id"])
    assert (event["status"], letter["stage"], letter["reason_code"]) == (
        "FAILED",
        "evaluate",
        "NO_MODEL_ENABLED",
    )
    desk.enable("gemini")
    assert retry(desk, letter).json()["message"] == "Entry re-enqueued for evaluate processing"
    assert desk.finished(event["event_id"])["status"] == "PUBLISHED"
    assert desk.letters(event["event_id"], resolved=False) == []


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
def test_a_failure_is_never_a_decision_and_a_retry_asks_that_model_only(desk, behaviour, code):
    desk.enable("chatgpt", "claude")
    desk.providers.behave("anthropic", behaviour)
    event = desk.run_signal()
    assert (event["status"], [d["model"] for d in event["decisions"]]) == ("PUBLISHED", ["chatgpt"])
    (letter,) = desk.letters(event["event_id"])
    assert (letter["stage"], letter["reason_code"]) == ("evaluate", code)
    assert detail(desk, letter)["payload"]["model"] == "claude"

    desk.providers.reset()
    retry(desk, letter)
    eventually(lambda: detail(desk, letter)["resolved_at"])
    event = desk.event(event["event_id"])
    assert (asked(desk), len(event["decisions"])) == (["anthropic"], 2)
    assert (event["status"], steps(event).count("PUBLISHED")) == ("PUBLISHED", 1)


def test_the_configured_time_out_ends_a_call(desk):
    desk.enable("deepseek", timeout_ms=200)
    desk.providers.behave("deepseek", "stalling")
    (letter,) = desk.letters(desk.run_signal()["event_id"])
    assert (letter["reason_code"], letter["retry_count"]) == ("TIMEOUT", 2)


def test_retry_after_is_honoured(desk):
    times = []
    desk.enable("chatgpt")
    desk.providers.behave(
        "openai", lambda _: times.append(time.time()) or ("ok" if times[1:] else "rate_limited")
    )
    event = desk.run_signal()
    assert steps(event)[3:] == ["RETRYING", "MODEL_DONE", "PUBLISHED"]
    assert times[1] - times[0] >= 1
    assert desk.letters(event["event_id"]) == []


def test_resolving_an_entry_calls_off_its_retry(desk):
    desk.enable("chatgpt")
    desk.providers.behave("openai", "unauthorized")
    (letter,) = desk.letters(event_id := desk.run_signal()["event_id"])
    with desk.holding("openai"):
        retry(desk, letter)
        eventually(lambda: len(desk.providers.calls) == 2)
        assert resolve(desk, letter).status_code == 200
    desk.run_signal()
    assert [desk.event(event_id)[key] for key in ("status", "decisions")] == ["FAILED", []]


def test_a_slow_model_and_a_signal_that_waits_hold_up_no_other(new_desk):
    settings = {"BOTPLANE_MODEL_CONCURRENCY": 2, "RETRY_BASE_DELAY_MS": 600_000}
    desk = new_desk(**settings, RETRY_MAX_DELAY_MS=600_000).start()
    desk.enable("chatgpt", "deepseek")
    desk.providers.behave("deepseek", lambda call: "overloaded" if "waits" in call.text else "ok")
    with desk.holding("openai"):
        waiting = [desk.submit(source="waits") for _ in range(4)]
        others = [desk.submit() for _ in range(4)]
        eventually(lambda: desk.get("/api/v1/decisions", model="deepseek")["total"] == 4)
        eventually(lambda: asked(desk) == ["deepseek"] * 8 + ["openai"] * 2)
    assert {desk.finished(event_id)["status"] for event_id in others} == {"PUBLISHED"}
    assert {desk.event(event_id)["status"] for event_id in waiting} == {"ENRICHED"}


def test_the_guards_reject_with_a_reason_and_the_baseline_needs_no_key(new_desk):
    guards = {"BOTPLANE_SIGNAL_MAX_AGE_SECONDS": 600, "BOTPLANE_SIGNAL_MAX_DRIFT_BPS": 100}
    desk = new_desk(
        **guards, BOTPLANE_BASELINE_MODEL="true", FEATURE_PROFILE="crypto_perps_v1"
    ).start()
    now = datetime.now(UTC).isoformat()

    old = desk.run_signal()
    assert desk.exchange.requests == []
    drifted = desk.run_signal(ts_utc=now, entry_price=40_000)
    for event, code in ((old, "SIGNAL_TOO_OLD"), (drifted, "PRICE_DRIFT")):
        assert (event["status"], event["decisions"]) == ("REJECTED", [])
        assert event["timeline"][-1]["details"] == {"reason_code": code, "reason": ANY}
    assert "500 bps; the limit is 100" in drifted["timeline"][-1]["details"]["reason"]

    fine = desk.run_signal(ts_utc=now)
    assert (fine["status"], fine["decisions"][0]["model"]) == ("PUBLISHED", "baseline")
    assert fine["enriched"]["feature_profile"] == "crypto_perps_v1"
    assert (desk.providers.calls, desk.get("/api/v1/dlq")["total"]) == ([], 0)
