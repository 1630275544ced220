"""A prune that is cut short, or that meets a backup, another prune or a reactor."""

import asyncio
import json
import math
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from botplane.consumers.signals.pipeline import Pipeline
from botplane.core.errors import LogUnavailable, WriteConflict
from botplane.core.log import pruning, removing
from botplane.core.log.events import Recorded
from botplane.core.log.pruning import Pass, Tally
from botplane.core.log.ranges import Ranges
from botplane.core.projecting.history import History
from botplane.events.jobs import JOBS
from botplane.events.signals import pipeline
from botplane.events.signals.pipeline import SIGNALS, signal_subject
from botplane.projections.signals.dead_letters import OpenDeadLetters
from botplane.projections.signals.state import SignalState, evolve
from botplane.rules.retention.reports import ReplacedReports
from botplane.rules.retention.signals import FinishedSignals
from tests.support.folding import as_messages

LINES = (Path(__file__).parents[1] / "samples/signals.jsonl").read_text().splitlines()
EVENTS = (SIGNALS.decode("", json.dumps(json.loads(line)["body"]).encode()) for line in LINES)
SAMPLE = {type(event): event for event in EVENTS}
STEPS = (
    pipeline.SignalReceived,
    pipeline.SignalEnriched,
    pipeline.ModelAsked,
    pipeline.ModelDecided,
    pipeline.SignalPublished,
)
REPORT = json.dumps({"chat_id": 1, "title": "t", "role": "r", "state": "running"}).encode()


def a_signal(event_id):
    return [SAMPLE[step].model_copy(update={"event_id": event_id}) for step in STEPS]


async def run(log, selection):
    tally, end = Tally(), (await log.head(selection.stream)).seq
    await Pass(log, selection, datetime.now(UTC), tally, dry_run=False, free=lambda: math.inf).run(
        end
    )
    return tally.messages


async def left(log, stream):
    """The sequences that are there, which with those in the records are all that there were."""
    end = (await log.head(stream)).seq
    messages = [message async for message in log.between(stream, 0, end)]
    accounted = Ranges.of(message.seq for message in messages)
    for message in messages:
        accounted |= stream.read(message).event.removes
    assert accounted == Ranges([(1, end)])
    return [message.seq for message in messages if message.subject != stream.removals]


@pytest.fixture
async def reported(log, monkeypatch):
    """Of 30 reports, the last three count. They go in batches of ten, and stretches of a few."""
    monkeypatch.setattr(pruning, "_BATCH_MESSAGES", 10)
    monkeypatch.setattr(removing, "_STRETCH_BYTES", 300)
    for number in range(30):
        await log.publish(f"botplane.job.{number % 3}", REPORT)
    return log


@pytest.mark.parametrize("operations", [0, 1, 5, 11, 16])
async def test_the_next_prune_finishes_one_that_was_cut_short(reported, monkeypatch, operations):
    api, made = reported.connection.api, []

    async def failing(call, *arguments, **body):
        if "PURGE" in call or "MSG.DELETE" in call:
            if len(made) == operations:
                raise LogUnavailable("cut short")
            made.append(call)
        return await api(call, *arguments, **body)

    with monkeypatch.context() as patch, pytest.raises(LogUnavailable, match="cut short"):  # noqa: PT012
        patch.setattr(reported.connection, "api", failing)
        await run(reported, ReplacedReports())
    spare = len(await left(reported, JOBS)) - 3
    assert await run(reported, ReplacedReports()) == spare > 0
    assert await left(reported, JOBS) == [28, 29, 30]


async def test_a_subject_that_looks_like_a_filter_takes_no_other_with_it(log):
    await log.publish("botplane.job.kept", REPORT)
    for name in ("*", ">", "é") * 2:
        await log.connection.request(f"botplane.job.{name}", REPORT)
    assert await run(log, ReplacedReports()) == 3
    assert await left(log, JOBS) == [1, 5, 6, 7]


async def test_a_reader_that_is_behind_passes_over_nothing_that_stays(log):
    for name in "aaaaabaaacaa":
        await log.publish(f"botplane.job.{name}", REPORT)
    seen = []
    async with log.read(JOBS, await log.head(JOBS), after=0, size=1) as batches:
        await anext(batches)
        await run(log, ReplacedReports())
        while 13 not in seen:
            seen += (message.seq for message in (await anext(batches)).messages)
    assert seen[-4:] == [6, 10, 12, 13]


async def test_of_two_at_once_one_has_to_start_again(reported):
    both = (run(reported, ReplacedReports()) for _ in range(2))
    outcomes = await asyncio.gather(*both, return_exceptions=True)
    assert {type(outcome) for outcome in outcomes} == {int, WriteConflict}
    assert await left(reported, JOBS) == [28, 29, 30]


async def test_nothing_is_removed_while_a_backup_reads(reported, monkeypatch):
    waiting, wait = asyncio.Event(), removing._until_nobody
    async with removing.no_removals(reported.connection):
        monkeypatch.setattr(removing, "_until_nobody", lambda *a: waiting.set() or wait(*a))
        pruned = asyncio.create_task(run(reported, ReplacedReports()))
        await waiting.wait()
        assert len(await left(reported, JOBS)) == 30
    assert await pruned == 27


async def test_a_backup_waits_for_the_batch_that_is_being_removed(reported):
    pruned = asyncio.create_task(run(reported, ReplacedReports()))
    while (await reported.head(JOBS)).messages >= 30:
        pass
    async with removing.no_removals(reported.connection):
        assert len(await left(reported, JOBS)) in (20, 10, 3)
    await pruned


async def test_a_reactor_that_read_half_of_a_pruned_signal_does_nothing(log):
    received, *_ = events = a_signal("s")
    await log.append(signal_subject("s"), events[:1], expect=0)
    history = History(log, SIGNALS, SignalState(), evolve)
    assert (await history.load(signal_subject("s")))[0].awaits("enrich", 1)
    await log.append(signal_subject("s"), events[1:], expect=1)
    assert await run(log, FinishedSignals()) == 5

    attempts = []
    worker = SimpleNamespace(log=log, signals=history, _attempt=lambda *a, **_: attempts.append(a))
    await Pipeline._perform(worker, Recorded(1, datetime.now(UTC), "", received))
    assert attempts == []


def test_a_letter_whose_resolution_was_pruned_unread_is_not_open():
    letter = SAMPLE[pipeline.DeadLettered]
    letters = OpenDeadLetters(log=None)
    letters.note(Recorded(1, datetime.now(UTC), "", letter))
    record = pipeline.SignalsPruned(before=datetime.now(UTC), sequences=[(1, 2)])
    assert letters.outages
    letters.note(Recorded(3, datetime.now(UTC), "", record))
    assert not letters.outages


def test_decisions_whose_times_depend_on_each_other_stay():
    published = [
        (signal_subject(event_id, event.route), event.encode())
        for event_id in "abcd"
        for event in a_signal(event_id)
    ]
    messages = as_messages(published)
    messages[13] = messages[13]._replace(time_ns=messages[0].time_ns)  # the clock steps back for c
    selection = FinishedSignals()
    picked = [stored for message in messages for stored in selection.consider(message, old=True)]
    assert {stored.subject[-1] for stored in (*picked, *selection.conclude())} == {"a", "d"}
