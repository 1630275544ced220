"""Whichever of the pruned messages a projector saw, its tables end the same."""

import json
from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botplane.core.log.events import Message
from botplane.core.log.ranges import Ranges
from botplane.events.accounts import StatesSaved, TickerState
from botplane.projections.accounts.tables import STATES
from botplane.projections.jobs.tables import JOBS
from botplane.rules.retention.reports import ReplacedReports
from botplane.rules.retention.states import ReplacedStates
from tests.support.folding import START_NS, folder


@pytest.fixture
def fold(database_url):
    with folder(database_url) as fold:
        yield fold


class Stream:
    """Every message that was ever stored, and which of them a prune has removed."""

    def __init__(self, projection):
        self.removals, self.read = projection.stream.removals, projection.stream.read
        self.ever, self.removed = [], Ranges()

    @property
    def left(self):
        return [message for message in self.ever if message.seq not in self.removed]

    def store(self, subject, body):
        seq = len(self.ever) + 1
        self.ever.append(Message(seq, START_NS + seq * 10**9, subject, body))

    def prune(self, selection, recent, late, batch):
        """The last `recent` messages are not old, and the last `late` come while it reads."""
        messages, end, picked = self.left, len(self.ever), []
        for message in messages:
            if message.subject == self.removals:
                selection.recall(self.read(message).event)
        for message in messages:
            if message.subject != self.removals and message.seq <= end - late:
                picked += selection.consider(message, old=message.seq <= end - recent)
            if len(picked) >= batch or (picked and message is messages[-1]):
                sequences, picked = Ranges.of(stored.seq for stored in picked), []
                assert sequences.last <= end - recent
                record = selection.record(before=datetime.now(UTC), sequences=list(sequences))
                self.store(self.removals, record.encode())
                self.removed |= sequences


def contents(tables, *without):
    return {
        name: [{k: v for k, v in row._mapping.items() if k not in without} for row in rows]
        for name, rows in tables.items()
        if name != "checkpoint"
    }


def settled(fold, projection, stream, data):
    """The tables, which are the same for a reader that saw all, none or some of what went."""
    live = contents(fold(projection, stream.ever))
    assert contents(fold(projection, stream.left)) == live
    some = [m for m in stream.ever if m.seq not in stream.removed or data.draw(st.booleans())]
    assert contents(fold(projection, some)) == live
    return live


prunes = st.tuples(st.integers(0, 6), st.integers(0, 3), st.integers(1, 6))
reports = st.fixed_dictionaries(
    {
        "name": st.sampled_from(["job.a.b", "job.a%2Eb", "job.a.b", "job.c", "order.c"]),
        "updated_at": st.integers(1, 6),
        "created_at": st.sampled_from([None, None, None, 11, 12]),
        "state": st.sampled_from(["queued", "running", "done", "done", "unreadable"]),
        "parent_job_id": st.sampled_from([None, "c"]),
    }
)


def rounds(of):
    return st.lists(
        st.tuples(st.lists(of, min_size=2, max_size=10), prunes), min_size=2, max_size=3
    )


@settings(max_examples=20)
@given(rounds(reports), st.integers(1, 2), st.data())
def test_jobs_and_orders_stay_as_they_were(fold, rounds, parts, data):
    stream, usual = Stream(JOBS), {"chat_id": 1, "title": "t", "role": "r", "status": "active"}
    for sent, prune in rounds:
        for report in sent:
            stream.store(f"botplane.{report['name']}", json.dumps(usual | report).encode())
        for part in range(parts):
            stream.prune(ReplacedReports(part, parts), *prune)
    settled(fold, JOBS, stream, data)
    stream.prune(ReplacedReports(), 0, 0, 100)

    unpruned = fold(JOBS, [m for m in stream.ever if m.subject != stream.removals])
    pruned = fold(JOBS, stream.left)
    assert contents(pruned, "created_seq") == contents(unpruned, "created_seq") | {"rejected": []}
    left = [message for message in stream.left if message.subject != stream.removals]
    assert len(left) == len(pruned["jobs"]) + len(pruned["orders"])


@settings(max_examples=10)
@given(rounds(st.lists(st.sampled_from("abcd"), min_size=1, max_size=3)), st.data())
def test_each_ticker_that_exists_keeps_its_latest_state(fold, rounds, data):
    stream, existing, latest = Stream(STATES), set("abcd"), {}
    for (saves, prune), deleted in zip(rounds, ("", "c", "d"), strict=False):
        for tickers in saves:
            latest |= dict.fromkeys(tickers, state := str(len(stream.ever)))
            states = [
                TickerState(account_id="x", symbol=t, ticker_id=t, state=state) for t in tickers
            ]
            stream.store("botplane.states.b", StatesSaved(bot_id="b", states=states).encode())
        existing.discard(deleted)
        stream.prune(ReplacedStates(existing), *prune)
    stream.prune(ReplacedStates(existing), 0, 0, 100)

    held = {row["ticker_id"]: row["state"] for row in settled(fold, STATES, stream, data)["states"]}
    current = {ticker: state for ticker, state in latest.items() if ticker in existing}
    assert current.items() <= held.items()
    left = {str(message.seq - 1) for message in stream.left if message.subject != stream.removals}
    assert left == set(current.values())
