"""An alert has room for a few names, and long-known bots get them."""

from datetime import UTC, datetime, timedelta

from botplane.events.incidents import IncidentOpened
from botplane.projections.fleet.state import BotState
from botplane.projections.incidents.state import OpenIncidents
from botplane.rules.incidents import alerts

NOW = datetime(2026, 1, 1, tzinfo=UTC)


def seen(first, last, **fields):
    """So many minutes ago."""
    first, last = (NOW - timedelta(minutes=minutes) for minutes in (first, last))
    return BotState(known=True, seen=True, first_seen_at=first, heard_until=last, **fields)


def test_long_known_bots_are_named_before_those_seen_once_whichever_opened_first():
    bots = {f"once-{n}": seen(90, 90) for n in range(100)}
    bots |= {"new": seen(7, 6), "registered": seen(8, 8, registered=True), "old": seen(60, 6)}
    state = OpenIncidents()
    for number, name in enumerate(bots, 1):
        about = {"bot_id": name, "about": name, "summary": name}
        state.apply(IncidentOpened(incident_id=number, kind="stale_bot", **about), NOW)
    policy = alerts.Policy(["1:json"], timedelta(0), timedelta(hours=1), "")

    (alert,) = alerts.compose(state, lambda _: False, policy, NOW, lambda b: bots[b].seniority())

    assert alert.body.splitlines()[1:5] == ["- old", "- registered", "- new", "- once-0"]
