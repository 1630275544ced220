"""The pipeline's rules, driven at random, and the tables that their events make."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botplane.core.errors import Failed, Refused
from botplane.core.log.events import Recorded
from botplane.events.signals import pipeline
from botplane.events.signals.pipeline import CHOOSE, ENRICH, SIGNALS
from botplane.projections.signals import tables
from botplane.projections.signals.state import SignalState, evolve
from botplane.rules.signals import pipeline as rules
from tests.support.folding import as_messages, deliveries, folder

NOW = datetime(2026, 1, 1, tzinfo=UTC)
RETRIES = rules.Retries(most=1, base_seconds=2, longest_seconds=30)
LINES = (Path(__file__).parents[1] / "samples/signals.jsonl").read_text().splitlines()
SAMPLE = {
    type(event): event
    for event in (
        SIGNALS.decode("", json.dumps(json.loads(line)["body"]).encode()) for line in LINES
    )
}
RECEIVED = SAMPLE[pipeline.SignalReceived]
ENRICHMENT = SAMPLE[pipeline.SignalEnriched].enrichment
ANSWER = SAMPLE[pipeline.ModelDecided].answer

moves = st.tuples(
    st.integers(0, 3),
    st.sampled_from(["succeed", "succeed", "fail", "fail for good", "reject", "retry", "resolve"]),
    st.lists(st.sampled_from(["chatgpt", "claude"]), unique=True),
)


def make(signal, which, move, models):
    """The events of a move on one of the signal's tasks, if it is a move that can happen."""
    name = list(signal.tasks)[which % len(signal.tasks)]
    if move in ("retry", "resolve"):
        try:
            return (
                rules.retry(signal, name)
                if move == "retry"
                else rules.resolve(signal, name, "", NOW)
            )
        except Refused:
            return []
    if signal.tasks[name].state != "pending":
        return []
    if move.startswith("fail"):
        return rules.fail(signal, name, Failed("X", "", permanent=move != "fail"), RETRIES, 0, NOW)
    if name == ENRICH and move == "reject":
        return rules.reject(signal, rules.Rejection("X", ""), NOW)
    if name == ENRICH:
        return rules.enrich(signal, ENRICHMENT, models, NOW)
    return (
        rules.choose(signal, models, NOW)
        if name == CHOOSE
        else rules.decide(signal, name, ANSWER, NOW)
    )


def play(event_id, script):
    """Yields the state after each move, with all the events so far."""
    signal, events = SignalState(), []
    for move in [None, *script]:
        for event in (
            make(signal, *move) if move else [RECEIVED.model_copy(update={"event_id": event_id})]
        ):
            events.append(event)
            signal = evolve(signal, Recorded(len(events), NOW, "", event))
        yield signal, events


@settings(max_examples=300)
@given(st.lists(moves, min_size=5, max_size=30))
def test_whatever_happens_no_model_decides_twice_and_no_task_is_forgotten(script):
    for signal, events in play("id", script):
        decided = [event.model for event in events if isinstance(event, pipeline.ModelDecided)]
        assert len(decided) == len(set(decided))
        assert sum(isinstance(event, pipeline.SignalPublished) for event in events) <= 1
        for task in signal.tasks.values():
            assert task.state != "dead" or task.letter
            assert task.state != "done" or task.letter != "open"
        if any(task.state == "pending" for task in signal.tasks.values()):
            assert signal.status in ("ENQUEUED", "ENRICHED", "PUBLISHED")
        else:
            assert signal.status in (("PUBLISHED",) if decided else ("FAILED", "REJECTED"))


def test_any_batching_gives_the_same_tables_and_they_agree_with_the_state(database_url):
    @settings(max_examples=30)
    @given(st.lists(st.lists(moves, min_size=4, max_size=12), min_size=1, max_size=3), deliveries)
    def check(scripts, steps):
        ends = [list(play(str(number), script))[-1] for number, script in enumerate(scripts)]
        interleaved = sorted(
            ((n, e) for _, events in ends for n, e in enumerate(events)), key=lambda p: p[0]
        )
        messages = as_messages(("subject", event.encode()) for _, event in interleaved)
        messages = [m._replace(time_ns=m.time_ns - m.seq % 3 * 2 * 10**9) for m in messages]
        expected = fold(tables.SIGNALS, messages)
        assert fold(tables.SIGNALS, messages, steps) == expected
        assert [row.status for row in expected["signals"]] == [signal.status for signal, _ in ends]
        times = [row.published_at for row in sorted(expected["decisions"], key=lambda row: row.seq)]
        assert times == sorted(set(times))  # though the broker's clock stepped back and forth

    with folder(database_url) as fold:
        check()


@pytest.mark.parametrize(
    ("failures", "asked", "jitter", "seconds"),
    [
        (0, None, 0, 2),
        (1, None, 0, 4),
        (1, None, 1, 3),
        (999, None, 0, 30),
        (0, 45, 1, 45),
        (0, 1e9, 0, 3600),
    ],
)
def test_the_delay_doubles_to_its_cap_and_honours_retry_after(failures, asked, jitter, seconds):
    assert RETRIES.delay(failures, asked, jitter) == seconds


def test_a_model_that_is_asked_late_is_told_that_its_data_is_old():
    ((signal, _),) = list(play("id", [(0, "succeed", ["claude"])]))[1:]
    assert rules.as_of(signal, NOW + timedelta(seconds=5))[1] == ENRICHMENT
    _, late = rules.as_of(signal, NOW + timedelta(hours=1))
    assert late.quality_flags.stale_data[-1] == "all market data is 3600 s old"
    assert late.signal_age_seconds == ENRICHMENT.signal_age_seconds + 3600
