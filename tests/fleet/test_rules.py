"""The fleet's rules: given these events, when this is asked, then those events."""

from datetime import UTC, datetime, timedelta
from functools import reduce

import pytest

from botplane.core.log.events import Recorded
from botplane.events import fleet
from botplane.projections.fleet.state import BotState, evolve
from botplane.rules.fleet import bots
from botplane.rules.fleet import heartbeats as rules

START = datetime(2026, 1, 1, tzinfo=UTC)


def at(second, **fields):
    heartbeat = fleet.Heartbeat(bot_id="b", **fields)
    return fleet.Sighting(at=START + timedelta(seconds=second), heartbeat=heartbeat)


def given(*events):
    return reduce(evolve, (Recorded(1, START, "", event) for event in events), BotState())


def kinds(events):
    return [event.type_name.removeprefix("bot.") for event in events]


SEEN = fleet.BotFirstSeen(bot_id="b", last=at(10))
STALE = fleet.BotWentStale(bot_id="b", last=at(20))
STOPPED = fleet.BotStopped(bot_id="b", last=at(20, status="STOPPED"))
DELETED = fleet.BotDeleted(bot_id="b", heartbeats_until=at(30).at)


@pytest.mark.parametrize(
    ("history", "sighting", "then"),
    [
        ([], at(0), ["first_seen"]),
        ([SEEN], at(11, symbol="ETH", status="BUSY"), []),
        ([SEEN], at(9, version="older"), []),
        ([SEEN, STALE], at(20), []),
        ([SEEN, STALE], at(21), ["recovered"]),
        ([SEEN, STOPPED], at(21), ["started"]),
        (
            [SEEN, STALE],
            at(21, version="2", status="stopped"),
            ["recovered", "version_changed", "stopped"],
        ),
        ([SEEN, DELETED], at(30), []),
        ([SEEN, DELETED], at(31), ["first_seen"]),
    ],
)
def test_observing(history, sighting, then):
    assert kinds(rules.observe(given(*history), sighting)) == then


@pytest.mark.parametrize(
    ("history", "sighting", "then"),
    [
        ([SEEN], at(10), ["went_stale"]),
        ([SEEN], at(15), ["went_stale"]),
        ([SEEN], at(9), []),
        ([SEEN, STALE], at(20), []),
        ([SEEN, STOPPED], at(20), []),
        ([SEEN, DELETED], at(10), []),
    ],
)
def test_going_stale(history, sighting, then):
    assert kinds(rules.mark_stale(given(*history), sighting)) == then


def test_a_heartbeat_is_preserved_once():
    events = rules.preserve(given(SEEN), at(15))
    assert kinds(events) == ["garbled"]
    assert rules.preserve(given(SEEN, *events), at(15)) == []


def test_a_heartbeat_from_before_a_deletion_does_not_make_the_bot_exist():
    with pytest.raises(bots.NoSuchBot):
        bots.delete(given(SEEN, DELETED), "b", at(30).at, None)
    assert kinds(bots.delete(given(SEEN, DELETED), "b", at(31).at, None)) == ["deleted"]
