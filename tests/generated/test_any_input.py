"""Generated input, for every operation in the OpenAPI document and every subject open to bots."""

import itertools
import socket
from collections import Counter
from dataclasses import replace

import pytest

from botplane.events.fleet import HEARTBEATS
from tests.generated.calls import Call, generated_calls, good_call
from tests.generated.inputs import DEPTH, draw
from tests.generated.messages import (
    AT_ONCE,
    GOOD,
    KEYS,
    WRITABLE,
    id_in,
    ids_in_table,
    messages,
    rounds,
)
from tests.generated.soundness import assert_sound
from tests.generated.target import NEVER_SUCCEED, OPERATIONS, Target
from tests.support.server import bot_path

pytestmark = pytest.mark.timeout(180 * DEPTH)

MESSAGES = 80


@pytest.fixture(scope="module")
def target(tmp_path_factory):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with Target(tmp_path_factory.mktemp("target"), closed.getsockname()[1]) as running:
            yield running.start()


def schemes_of(operation):
    """A session takes two password hashes to begin, so it is used only where it is the point."""
    listed = [name for each in operation.definition.raw["security"] for name in each]
    return [s for s in listed if s != "session" or "/auth/" in operation.path] or [None]


@pytest.mark.parametrize("label", OPERATIONS)
def test_every_answer_is_as_documented(target, label, record_property):
    method, path = label.split()
    operation, statuses = target.document[path][method], Counter()
    good, schemes = good_call(operation, target.things), schemes_of(operation)
    # Failed logins count against an address, so generated calls claim one of their own.
    elsewhere = {"X-Forwarded-For": f"127.0.1.{OPERATIONS.index(label)}"}
    calls = [replace(c, headers=c.headers | elsewhere) for c in generated_calls(operation, good)]
    calls += [good] * len(schemes)
    reading = (
        target.document[path]["GET"] if method != "GET" and f"GET {path}" in OPERATIONS else None
    )
    try:
        for call, scheme in zip(calls, itertools.cycle(schemes)):
            answer = target.ask(operation, call, scheme)
            statuses[answer.status_code] += 1
            if reading and answer.is_success:
                target.ask(reading, Call(call.path), "adminToken")
    finally:
        if method != "GET":
            target.start_afresh()
    record_property("statuses", dict(statuses))
    assert any(s < 300 or s == NEVER_SUCCEED.get(label) for s in statuses), statuses


@pytest.mark.parametrize("kind", WRITABLE)
async def test_each_message_is_applied_or_rejected(target, kind, record_property):
    bot, insider, stream = target.wire(), target.wire("botplane"), WRITABLE[kind]

    def mark():
        """Its sequence. One connection's messages are stored in order."""
        ack = bot.request(f"botplane.{kind}.mark", {KEYS[kind].name: "mark"} | GOOD[kind])
        return ack["seq"]

    fates = Counter()
    for batch in rounds(draw(messages(kind), MESSAGES)):
        first = mark() + 1
        for subject, headers, body in batch:
            bot.publish(subject, body, headers=headers)
        stored = range(first, mark())
        assert len(stored) >= sum(not headers for _, headers, _ in batch)
        target.settle()

        listed = target.get("/api/v1/log/rejected", domain=stream.domain, limit=1000)["items"]
        reasons = {each["seq"]: each["reason"] for each in listed}
        known = await ids_in_table(target, kind)
        for seq in stored:
            if seq in reasons:
                assert not reasons[seq].startswith("The database refused")
            else:
                found = insider.request(f"$JS.API.STREAM.MSG.GET.{stream.name}", {"seq": seq})
                name = id_in(found["message"], kind)
                assert name in known
                if stream is HEARTBEATS:
                    target.get(bot_path(name))
            fates["rejected" if seq in reasons else "applied"] += 1
        fates["refused by the broker"] += len(batch) - len(stored)
        target.get("/bots", page_size=200)
        target.get("/api/v1/status/snapshot")
        target.get("/api/v1/log", domain=stream.domain, limit=AT_ONCE)
    record_property(kind, dict(fates))
    assert min(fates["applied"], fates["rejected"]) > MESSAGES / 10, fates


def test_afterwards_every_list_can_be_read_and_nothing_has_stopped(target):
    for method, path in map(str.split, OPERATIONS):
        if method == "GET" and "{" not in path:
            operation = target.document[path][method]
            answer = target.ask(operation, Call({}, {"limit": 100}), schemes_of(operation)[0])
            assert answer.status_code == NEVER_SUCCEED.get(operation.label, 200)
    assert_sound(target, target.failures_at_start)
