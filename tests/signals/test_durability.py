"""Idempotency, crashes, outages and rebuilds."""

import shutil
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.support.outages import postgres_down
from tests.support.signals import EXAMPLE, drain, receive
from tests.support.waiting import eventually


def test_fifty_posts_at_once_with_one_key_make_one_signal_also_after_a_restart(new_signal_server):
    def post(body=EXAMPLE, key="order 17 é"):
        return signal_server.admin.post(
            "/api/v1/signals", json=body, headers={"X-Idempotency-Key": key.encode()}
        )

    signal_server = new_signal_server(BOTPLANE_BASELINE_MODEL="true").start()
    with ThreadPoolExecutor(50) as pool:
        answers = list(pool.map(lambda _: post(), range(50)))
        signal_server.stop(signal.SIGKILL)
        signal_server.start()
        answers += pool.map(lambda _: post(), range(50))
    answers.append(post(EXAMPLE | {"signal_direction": "LONG", "size": "0.1"}))
    assert {(answer.status_code, answer.text) for answer in answers} == {(201, answers[0].text)}

    conflict = post(EXAMPLE | {"size": 0.2})
    assert (conflict.status_code, conflict.json()["error"]["code"]) == (409, "CONFLICT")
    assert post(key="k" * 513).json()["error"]["details"][0]["field"] == "X-Idempotency-Key"
    signal_server.settle()
    assert signal_server.get("/api/v1/events")["total"] == 1
    assert post(key="another").json()["event_id"] != answers[0].json()["event_id"]


def test_after_kill_9_at_each_stage_every_signal_ends_with_one_outcome_for_each_model(
    new_signal_server,
):
    def crash():
        signal_server.stop(signal.SIGKILL)
        signal_server.start()

    signal_server = new_signal_server(
        BOTPLANE_BASELINE_MODEL="true", RETRY_BASE_DELAY_MS=1000
    ).start()
    signal_server.enable("chatgpt", "deepseek")
    signal_server.providers.behave(
        "deepseek", lambda call: "overloaded" if "doomed" in call.text else "ok"
    )

    signal_server.exchange.hold()  # while enriching
    accepted = [signal_server.submit() for _ in range(3)] + [
        unknown := signal_server.submit(symbol="NOSUCHCOIN")
    ]
    eventually(lambda: signal_server.exchange.requests)
    crash()
    signal_server.exchange.release()

    with signal_server.holding(
        "openai"
    ):  # with one model in mid-call, one decided and one to be retried
        accepted += [signal_server.submit(), doomed := signal_server.submit(source="doomed")]
        eventually(lambda: "RETRYING" in str(signal_server.event(doomed)["timeline"]))
        eventually(lambda: any(call.provider == "openai" for call in signal_server.providers.calls))
        crash()

    for _ in range(2):  # and wherever a stream of signals happens to be
        decided = signal_server.get("/api/v1/decisions")["total"]
        accepted += [signal_server.submit() for _ in range(15)]
        eventually(
            lambda decided=decided: signal_server.get("/api/v1/decisions")["total"] > decided + 5
        )
        accepted.append(signal_server.submit())
        crash()

    for event_id in accepted:
        event = signal_server.finished(event_id, 60)
        outcomes = [decision["model"] for decision in event["decisions"]]
        for letter in signal_server.letters(event_id, resolved=False):
            outcomes.append(
                signal_server.get(f"/api/v1/dlq/{letter['id']}")["payload"].get("model")
            )
        expected = [None] if event_id == unknown else ["baseline", "chatgpt", "deepseek"]
        assert Counter(outcomes) == Counter(expected)
        assert event["status"] == ("FAILED" if event_id == unknown else "PUBLISHED")
    in_the_log = signal_server.get("/api/v1/log", type="signal.model_decided")["total"]
    assert (
        in_the_log == signal_server.get("/api/v1/decisions")["total"] == 3 * (len(accepted) - 1) - 1
    )


def test_a_call_that_outlasts_the_ack_wait_is_made_once(signal_server):
    def consumer():
        return wire.request("$JS.API.CONSUMER.INFO.BOTPLANE_SIGNALS.chatgpt")

    signal_server.enable("chatgpt")
    wire = signal_server.wire("botplane")
    config = consumer()["config"]
    update = "$JS.API.CONSUMER.CREATE.BOTPLANE_SIGNALS.chatgpt"
    # Shorter than the reactor's own signs of life, so that the broker does deliver it again.
    wire.request(
        update, {"stream_name": "BOTPLANE_SIGNALS", "config": config | {"ack_wait": 10**8}}
    )
    try:
        with signal_server.holding("openai"):
            before = consumer()["delivered"]["consumer_seq"]
            event_id = signal_server.submit()
            eventually(lambda: consumer()["delivered"]["consumer_seq"] >= before + 4)
    finally:
        wire.request(update, {"stream_name": "BOTPLANE_SIGNALS", "config": config})
    assert signal_server.finished(event_id)["status"] == "PUBLISHED"
    assert len(signal_server.providers.calls) == 1


def test_rebuilding_and_redelivering_everything_calls_nobody_and_changes_nothing(new_signal_server):
    def answers():
        signal_server.settle()
        paths = ["events", "decisions", "dlq", "llm-configs"]
        for path in paths[:3]:
            items = signal_server.get(f"/api/v1/{path}")["items"]
            paths += [f"{path}/{item.get('id') or item['event_id']}" for item in items]
        return {path: signal_server.get(f"/api/v1/{path}") for path in paths}

    def calls():
        return len(signal_server.providers.calls), len(signal_server.exchange.requests)

    signal_server = new_signal_server().start(forked=False)  # loads the model libraries itself
    signal_server.enable("chatgpt", "deepseek")
    signal_server.providers.behave("deepseek", "overloaded")
    for symbol in ("BTC", "ETH", "NOSUCHCOIN"):
        signal_server.run_signal(symbol=symbol)
    before = answers(), calls()

    with signal_server.socket() as socket:
        assert (
            signal_server.cli("replay").returncode
            == signal_server.cli("replay", "signals", "--verify").returncode
            == 0
        )
        assert drain(socket) == []
    assert (answers(), calls()) == before

    routes = ("enrich", "chatgpt", "deepseek")
    for route in routes:
        signal_server.wire("botplane").request(f"$JS.API.CONSUMER.DELETE.BOTPLANE_SIGNALS.{route}")
    signal_server.stop()
    shutil.rmtree(signal_server.data / "postgres")
    wire = signal_server.start().wire("botplane")

    def redelivered(route):
        info = wire.request(f"$JS.API.CONSUMER.INFO.BOTPLANE_SIGNALS.{route}")
        return info.get("num_pending") == info.get("num_ack_pending") == 0

    eventually(lambda: all(map(redelivered, routes)))
    assert (answers(), calls()) == before


def test_signals_are_accepted_decided_and_pushed_while_postgres_is_down(new_signal_server):
    signal_server = new_signal_server(BOTPLANE_BASELINE_MODEL="true").start()
    with signal_server.socket() as socket, postgres_down(signal_server):
        event_id = signal_server.submit(key="once")
        assert signal_server.submit(key="once") == event_id
        pushed = receive(socket)
        response = signal_server.admin.get(f"/api/v1/events/{event_id}")
        assert response.status_code == 503
        assert response.json()["error"]["code"] == "SERVICE_UNAVAILABLE"
    assert signal_server.finished(event_id)["status"] == "PUBLISHED"
    assert (
        signal_server.get("/api/v1/decisions")["items"][0]["evaluated_at"] == pushed["published_at"]
    )


def test_the_pipeline_and_its_sockets_carry_on_after_nats_is_killed(new_signal_server):
    signal_server = new_signal_server(BOTPLANE_BASELINE_MODEL="true").start()
    with signal_server.socket() as socket:
        first = signal_server.run_signal()["event_id"]
        (killed := signal_server.child("nats-server")).kill()
        eventually(lambda: signal_server.child("nats-server").pid != killed.pid)
        second = eventually(lambda: signal_server.submit(key="after"))
        assert [receive(socket)["event_id"] for _ in range(2)] == [first, second]
    assert "Traceback" not in signal_server.output
