"""A short run, and then the checker itself: it must notice what we do to the log on purpose."""

from contextlib import closing

import pytest

from tests.support.wire import Wire

from . import checks
from .faults import CURES, TARGETS, plan
from .record import ACKNOWLEDGED
from .rig import Rig
from .run import report, run
from .stored import read_log

SEED = 1


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("chaos")) as running:
        yield running


@pytest.fixture(scope="module")
def result(rig):
    return run(rig, plan(SEED, 10, pace=0.25), SEED)


@pytest.fixture
def wire(rig):
    with closing(Wire(rig.nats.urls[0])) as wire:
        yield wire


def test_a_seed_fixes_the_faults_and_none_strikes_what_is_already_down():
    faults = plan(7, 100)
    assert faults == plan(7, 100) != plan(8, 100)
    overlapping = [(a, b) for a in faults for b in faults if a.at < b.at <= a.at + a.seconds]
    assert any(a.kind == b.kind == "nats" for a, b in overlapping)
    assert not any(a.target == b.target for a, b in overlapping)


def test_every_promise_holds_when_each_kind_of_process_is_killed_and_frozen(result):
    assert {(f.how, f.kind) for f in result.faults} == {(h, k) for h in CURES for k in TARGETS}
    assert result.problems == [], "\n".join(report(result))


def test_the_checker_misses_no_write_that_is_removed_from_the_log(rig, result, wire):
    acknowledged = set(result.record.facts(ACKNOWLEDGED))
    last_of_each_kind = {s.fact[0]: s for s in read_log(rig.nats) if s.fact in acknowledged}
    assert len(last_of_each_kind) == 12
    for stored in last_of_each_kind.values():
        answer = wire.request(f"$JS.API.STREAM.MSG.DELETE.{stored.stream}", {"seq": stored.seq})
        assert answer["success"]
    problems = checks.broken_in_log(result.record, checks.logged_facts(rig))
    assert {f"lost: {stored.fact}" for stored in last_of_each_kind.values()} <= set(problems)


def test_the_checker_sees_a_decision_doubled_and_a_name_given_twice(rig, result, wire):
    first_of_each_kind = {stored.fact[0]: stored for stored in reversed(read_log(rig.nats))}
    decision, user = first_of_each_kind["decision"], first_of_each_kind["user"]
    for stored in (decision, user):
        assert "error" not in wire.request(stored.subject, stored.body)
    problems = checks.broken_in_log(result.record, checks.logged_facts(rig))
    assert {f"doubled: {decision.fact}", "user name given twice: admin"} <= set(problems)


def test_the_checker_sees_a_decision_missing_and_a_port_given_twice(result):
    decision = next(fact for fact in result.facts if fact[0] == "decision")
    without = [fact for fact in result.facts if fact != decision]
    assert list(checks.unfinished_work(without)) == [f"missing: {decision}"]
    assert list(checks.follower_astray(result.record, without))

    first, second = ("instance", 1, "bot-a", 30000), ("instance", 2, "bot-b", 30000)
    assert list(checks.given_twice(result.record, [first, second]))
    assert not list(checks.given_twice(result.record, [first, ("removal", 1), second]))
