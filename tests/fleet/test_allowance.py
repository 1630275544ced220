"""A noisy bot's lasting events are bounded, and its true state is still recorded."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from botplane.core.log.events import Recorded
from botplane.events.fleet import Heartbeat, Sighting
from botplane.projections.fleet.state import EVENT_BURST, BotState, evolve
from botplane.rules.fleet import heartbeats as rules
from tests.support.bots import AlertingServer
from tests.support.server import unique
from tests.support.waiting import eventually

START = datetime(2026, 1, 1, tzinfo=UTC)
LARGE = {"book": "x" * 64_000}


def time_at(second):
    return START + timedelta(seconds=second)


class Story:
    def __init__(self):
        self.bot, self.events = BotState(), []

    def hear(self, second, asked_at=None, context=None, **fields):
        last = Sighting(at=time_at(second), heartbeat=Heartbeat(bot_id="b", **fields))
        now = time_at(asked_at or second)
        return self.record(rules.observe(self.bot, last, now=now, **context or {}), now)

    def record(self, events, now):
        for event in events:
            self.bot = evolve(self.bot, Recorded(1, now, "", event))
        self.events += events
        return [event.type_name.removeprefix("bot.") for event in events]


@pytest.fixture
def noisy():
    """Its allowance ran out at second 1."""
    story = Story()
    for number in range(EVENT_BURST + 1):
        story.hear(number / 1000, asked_at=1, version=str(number))
    story.version = story.bot.version
    return story


@pytest.mark.parametrize(
    ("fields", "most"),
    [
        (lambda n: {"run_id": str(n % 50)}, 130),
        (lambda n: {"version": str(n)}, 130),
        (lambda n: {"status": ("ERROR", "STOPPED", "PAUSED")[n % 3], "version": str(n)}, 2200),
    ],
    ids=["processes", "versions", "statuses"],
)
def test_an_hour_of_noise_leaves_few_events(fields, most):
    story = Story()
    for number in range(3600):
        story.hear(number, **fields(number))
    assert EVENT_BURST < len(story.events) <= EVENT_BURST + most


def test_large_metadata_is_left_out_of_events_and_small_is_not():
    story = Story()
    story.hear(0, metadata={"a": 1})
    story.hear(1, metadata=LARGE, version="2")
    last = Sighting(at=time_at(2), heartbeat=Heartbeat(bot_id="b", metadata=LARGE))
    small, *large = story.events + rules.mark_stale(story.bot, last)
    assert (small.last.heartbeat.metadata, small.last.abridged) == ({"a": 1}, None)
    assert [(len(e.encode()) < 1000, e.last.abridged) for e in large] == [(True, True)] * 2


def test_garbage_has_large_metadata_kept_once_an_hour():
    story, kept = Story(), []
    story.hear(0, metadata=LARGE)
    for second in (0, 60, 3600):
        last = Sighting(at=time_at(second), heartbeat=Heartbeat(bot_id="b", metadata=LARGE))
        assert story.record(rules.preserve(story.bot, last), last.at) == ["garbled"]
        assert rules.preserve(story.bot, last) == []
        kept.append(story.events[-1].last.heartbeat.metadata)
    assert kept == [LARGE, None, LARGE]


@pytest.mark.parametrize(("status", "event"), [("CRASHED", "failed"), ("STOPPED", "stopped")])
def test_a_change_of_health_waits_five_seconds(noisy, status, event):
    assert noisy.hear(2, version=noisy.version, status=status) == []
    assert noisy.hear(2, asked_at=6, version=noisy.version, status=status) == [event]


def test_any_other_change_waits_for_the_allowance(noisy):
    assert noisy.hear(2, asked_at=30, version="new") == []
    assert noisy.hear(2, asked_at=31, version="new") == ["version_changed"]


def test_a_run_whose_stop_was_passed_over_is_not_called_killed(noisy):
    noisy.hear(31, version=noisy.version, run_id="a")
    missed = {"stop_missed_at": time_at(32)}
    assert noisy.hear(61, context=missed, version=noisy.version, run_id="b") == ["restarted"]
    assert noisy.bot.runs.crashes == ()


@pytest.fixture(scope="module")
def alerting(tmp_path_factory):
    with AlertingServer(tmp_path_factory.mktemp("noisy")) as server:
        yield server.start()


def make_noise(server, bot_id, **last):
    wire = server.wire()
    for number in range(EVENT_BURST + 10):
        server.beat(bot_id, version=str(number), metadata=LARGE)
        if number % 15 == 0:  # the log keeps only 20
            server.flush_watchdog()
    wire.request(f"botplane.heartbeat.{bot_id}", {"bot_id": bot_id, "metadata": LARGE, **last})


def test_the_last_word_of_a_noisy_bot_is_recorded_even_across_a_restart(alerting):
    make_noise(alerting, bot_id := unique(), status="CRASHED", message="out of margin")
    alerting.stop()
    alerting.start()
    (incident,) = alerting.await_open(bot_id, "bot_failing")
    assert "out of margin" in incident["summary"]

    alerting.beat(bot_id, metadata=LARGE, status="STOPPED")
    eventually(lambda: alerting.timeline(bot_id)[-1] == "bot.stopped")
    events = alerting.get("/api/v1/log", domain="fleet", bot_id=bot_id, limit=1000)["items"]
    assert len(events) < EVENT_BURST + 10
    assert len(json.dumps(events)) < 100_000

    before = alerting.bot(bot_id)
    assert before["metadata"] == LARGE
    assert alerting.cli("replay", "heartbeats", "fleet").returncode == 0
    assert alerting.bot(bot_id) == before
