"""Telling a restart from a crash loop, and from two processes on one id."""

from datetime import UTC, datetime, timedelta

import pytest

from botplane.core.log.events import Recorded
from botplane.events.fleet import Heartbeat, Sighting
from botplane.projections.fleet.state import BotState, evolve
from botplane.rules.fleet import heartbeats as rules

START = datetime(2026, 1, 1, tzinfo=UTC)
STATUSES = {"": None, ".": "STOPPED", "!": "CRASHED", "?": "ERROR"}


def after(story, every=10, by="run_id", **context):
    """A word is a heartbeat of the run with that letter, or of none for `-`, and then its status.

    A number is so many seconds with no heartbeat.
    """
    bot, second = BotState(), 0
    for word in story.split():
        if word.isdigit():
            second += int(word)
            continue
        second += every
        ids = {} if word[0] == "-" else {by: word[0]}
        heartbeat = Heartbeat(bot_id="b", status=STATUSES[word[1:]], **ids)
        last = Sighting(at=START + timedelta(seconds=second), heartbeat=heartbeat)
        for event in rules.observe(bot, last, **context):
            bot = evolve(bot, Recorded(1, last.at, "", event))
        assert rules.observe(bot, last, **context) == [] or bot.duplicated
    return bot.instability and bot.instability.kind


@pytest.mark.parametrize(
    "story",
    [
        "a b c d",
        "a! b! c!",
        "a a! b b! c c! d",
        "a? b? c?",
        "a a! b c c? d",
        "a a! b b. c c! d d. e e!",
        "- -! - -! - -!",
        "a a! a a! a a!",
        "a 250 b 250 c 250 d 250 e 250 e",
        "a b c d d d d d",
        "a b c d d? d d e",
        "a! b! c! 900 d",
    ],
)
def test_a_crash_loop(story):
    assert after(story) == "crash_loop"


@pytest.mark.parametrize(
    "story",
    [
        "a b c",
        "a a! b b! c",
        "a! a! a! a!",
        "-! -! -! -!",
        "a a? a a? a a? a",
        "- -? - -? - -?",
        "a a. b b. c c. d d.",
        "a 400 b 400 c 400 d 400 e",
        "a b a. b c b. c d c. d e d. e",
        "a b a b a b a.  b",
        "a b a b b b",
        "a b a 700 b a 700 b a 700 b",
        "a b c d d.",
        "a b c d d d d d d d",
        "a! b! c! d 100 d",
        "a a. b b. a a. b b. a a. b b. a",
        "a - a - a - a - a -",
    ],
)
def test_no_trouble_or_none_any_more(story):
    assert after(story) is None


@pytest.mark.parametrize("by", ["run_id", "instance_id"])
@pytest.mark.parametrize("story", ["a b a b a b", "a a a b a a a b a a a b", "a b c d a b c d"])
def test_two_processes(story, by):
    assert after(story, by=by) == "duplicate_bot"


def test_new_instance_ids_alone_and_restarts_that_were_asked_for_are_no_crashes():
    assert after("a b c d e", by="instance_id") is None
    assert after("a b c d e", restart_requested_at=START + timedelta(hours=1)) is None


def test_a_restart_that_was_asked_for_ends_a_loop_until_the_next_crash():
    asked = {"restart_requested_at": START + timedelta(seconds=35)}
    assert after("a! b! c! d", **asked) is None
    assert after("a! b! c! d d!", **asked) == "crash_loop"
