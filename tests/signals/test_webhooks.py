"""Signals from senders that can set no header."""

import json
from datetime import UTC, datetime

import pytest

from botplane.core.errors import Invalid
from botplane.rules.signals import webhooks
from tests.support.commands import keyed
from tests.support.server import bot_path
from tests.support.signals import EXAMPLE

NOW = datetime(2026, 3, 1, tzinfo=UTC)
ALERT = {"ticker": "SOLUSDT.P", "action": "buy", "price": "131.25", "contracts": "4"}


def meant(body):
    raw = body if isinstance(body, str) else json.dumps(ALERT | body)
    return webhooks.signal_fields(webhooks.read(raw.encode()), NOW)


@pytest.mark.parametrize(
    ("action", "position", "event_type", "direction"),
    [
        ("buy", None, "OPEN_SIGNAL", "long"),
        ("buy", "long", "OPEN_SIGNAL", "long"),
        ("buy", "flat", "CLOSE_SIGNAL", "close_short"),
        (" Buy", "SHORT", "CLOSE_SIGNAL", "close_short"),
        ("sell", None, "OPEN_SIGNAL", "short"),
        ("sell", "short", "OPEN_SIGNAL", "short"),
        ("sell", "flat", "CLOSE_SIGNAL", "close_long"),
        ("sell", "long", "CLOSE_SIGNAL", "close_long"),
        ("close_long", None, "CLOSE_SIGNAL", "close_long"),
    ],
)
def test_the_side_and_the_position_give_the_direction(action, position, event_type, direction):
    signal = meant({"action": action, "market_position": position})
    assert (signal["event_type"], signal["signal_direction"]) == (event_type, direction)


def test_names_that_agree_and_fields_that_mean_nothing_are_taken():
    signal = meant({"close": 131.25, "side": "long", "ticker": 7203, "time": "", "note": {"a": {}}})
    assert (signal["symbol"], signal["entry_price"], signal["ts_utc"]) == ("7203", 131.25, NOW)


def test_the_earlier_position_and_a_copy_of_the_position_are_passed_over():
    assert meant({"strategy": {"prev_market_position": "flat"}})["signal_direction"] == "long"
    both = {"market_position": "flat", "strategy": {"market_position": "flat"}}
    assert meant(both)["signal_direction"] == "close_short"


@pytest.mark.parametrize(
    ("body", "field", "words"),
    [
        ({"ticker": "{{exchange}}:SOL"}, "ticker", "{{exchange}}"),
        ({"idempotency_key": "a-{{ timenow }}"}, "idempotency_key", "{{ timenow }}"),
        ('{"ticker": "SOL", "price": {{close}}, "qty": 1}', "price", "{{close}}"),
        ('{"qty": "{{plot("size")}}"}', "qty", '{{plot("size")}}'),
        ("{{strategy.order.alert_message}}", "body", "{{strategy.order.alert_message}}"),
        ('{"action": "buy", "action": "sell"}', "action", "more than once"),
        ({"marketPosition": "flat"}, "marketPosition", "market_position"),
        ({"strategy.market_position": "flat"}, "strategy.market_position", "market_position"),
        ({"strategy_market_position": "flat"}, "strategy_market_position", "market_position"),
        ({"strategy": {"market_position": "flat"}}, "strategy.market_position", "market_position"),
        ({"reduce_only": True}, "reduce_only", "market_position"),
        ({"close": 131}, "close", "does not agree with price"),
        ({"qty": 5}, "qty", "does not agree with contracts"),
        ({"side": "sell"}, "side", "does not agree with action"),
        ({"symbol": "BTC"}, "symbol", "does not agree with ticker"),
        ({"event_type": "CLOSE_SIGNAL"}, "event_type", "the side means long"),
        ({"action": "long", "market_position": "flat"}, "market_position", "opens a long"),
        ({"market_position": ""}, "market_position", "flat"),
        ({"action": "exit"}, "action", "sell"),
        ({"action": None}, "action", "required"),
        ({"contracts": None}, "contracts", "required"),
        ({"contracts": "-4"}, "contracts", "greater than 0"),
        ({"contracts": "50%"}, "contracts", "number"),
        ({"contracts": True}, "contracts", "number"),
        ({"price": "1,250"}, "price", "number"),
        ({"price": "NaN"}, "price", "finite"),
        ({"time": "20260214"}, "time", "years"),
    ],
)
def test_what_is_unclear_is_refused_by_name(body, field, words):
    with pytest.raises(Invalid) as refusal:
        meant(body)
    (problem,) = refusal.value.problems
    assert (problem.field, words in problem.message) == (field, True), problem


def test_a_placeholder_is_found_in_any_encoding():
    with pytest.raises(Invalid, match="ticker: the placeholder"):
        webhooks.read(json.dumps(ALERT | {"ticker": "{{ticker}}"}).encode("utf-16"))


def send(server, key, body):
    headers = {"Content-Type": "text/plain; charset=utf-8"}
    return server.anyone.post(
        f"/hooks/{key.text}/signal", content=json.dumps(body), headers=headers
    )


def test_an_alert_is_its_bots_signal_and_a_retry_is_the_same_one(signal_server):
    key, alert = keyed(signal_server, "signals"), ALERT | {"idempotency_key": "order 7"}
    first, again = (send(signal_server, key, alert) for _ in range(2))
    assert (first.status_code, again.status_code, again.json()) == (201, 201, first.json())
    assert list(first.json()) == ["event_id", "status", "received_at"]
    stored = signal_server.event(first.json()["event_id"])
    expected = {"source": key.bot_id, "symbol": "SOLUSDT.P", "entry_price": 131.25, "size": 4}
    assert expected.items() <= stored.items()
    for changed in ({"contracts": 5}, {"time": "2026-03-01T00:00:00Z"}):
        assert send(signal_server, key, alert | changed).status_code == 409

    assert send(signal_server, key, EXAMPLE | {"source": key.bot_id}).status_code == 201
    assert send(signal_server, key, EXAMPLE).status_code == 403
    refused = send(signal_server, key, ALERT | {"price": "{{close}}"})
    assert (refused.status_code, refused.json()["error"]["details"][0]["field"]) == (400, "price")
    key.revoke()
    assert send(signal_server, key, alert).status_code == 401


def test_the_key_is_in_no_answer_log_line_or_metric(signal_server):
    key, anyone = keyed(signal_server, "signals"), signal_server.anyone
    answers = [
        anyone.request(method, path.format(key.text), content="buy")
        for method in ("POST", "GET")
        for path in ("/hooks/{}/signal", "/hooks/{}/signals", "/hooks/{}", "/hook/{}/signal", "/{}")
    ]
    assert {answer.status_code for answer in answers} == {400, 404, 405}
    answers.append(signal_server.admin.delete(bot_path(key.bot_id, f"/keys/{key.text}")))
    answers.append(signal_server.admin.get("/api/v1/metrics"))
    assert "/hooks/{key}/signal" in signal_server.output
    assert key.text[-20:] not in signal_server.output + "".join(each.text for each in answers)
    assert signal_server.holds_in_clear(key.text) == []
