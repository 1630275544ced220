"""Any batching and redelivery of the same events gives the same tables."""

import json
from datetime import UTC

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botplane.core.projecting.journal import journal_of
from botplane.events import fleet
from botplane.projections.fleet import tables
from tests.support.folding import as_messages, deliveries, folder

ids = st.sampled_from(["a", "B", "c/d"])
labels = st.none() | st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=4)
times = st.datetimes(timezones=st.just(UTC)).map(lambda time: time.replace(year=2028))
heartbeats = st.builds(
    fleet.Heartbeat,
    bot_id=ids,
    name=labels,
    version=labels,
    status=st.sampled_from([None, "STOPPED", "BUSY", "crashed"]),
    timestamp=st.none() | times,
    metadata=st.none() | st.dictionaries(st.sampled_from("xy"), st.integers() | labels),
)
FIELDS = {
    "bot_id": ids,
    "last": st.builds(fleet.Sighting, at=times, heartbeat=heartbeats),
    "heartbeats_until": st.none() | times,
    "key_id": st.sampled_from("12"),
    "digest": st.just("d"),
    "scopes": st.just(("signals",)),
    "until": st.none() | times,
    "by": st.just("admin"),
    "runs": st.none(),
    "kind": st.just("crash_loop"),
    "reason": st.just("why"),
    "schedule": st.sampled_from(
        [
            None,
            fleet.Schedule(every_seconds=5, grace_seconds=1),
            fleet.Schedule(cron="0 3 * * *", timezone="UTC", grace_seconds=60),
        ]
    ),
}


def events_of(model):
    return st.builds(model, **{name: FIELDS.get(name, labels) for name in model.model_fields})


samples = st.one_of(
    heartbeats.map(lambda beat: [(fleet.heartbeat_subject(beat.bot_id), beat.encode())]),
    st.builds(
        lambda bot_id, body, count: [(fleet.heartbeat_subject(bot_id), body)] * count,
        ids,
        st.sampled_from([b"", json.dumps({"bot_id": "other"}).encode()]),
        st.sampled_from([1, 12]),
    ),
)
facts = st.one_of(
    *(
        events_of(model).map(lambda event: [(fleet.bot_subject(event.bot_id), event.encode())])
        for model in fleet.FLEET.events
    ),
    st.just([("botplane.fleet.bot.a", b"{}")]),
)


@pytest.mark.parametrize(
    ("projection", "runs"),
    [(tables.HEARTBEATS, samples), (tables.FLEET, facts), (journal_of(fleet.FLEET), facts)],
    ids=["heartbeats", "fleet", "journal"],
)
def test_any_batching_and_redelivery_gives_the_same_tables(database_url, projection, runs):
    @settings(max_examples=40)
    @given(st.lists(runs, min_size=3, max_size=25), deliveries)
    def check(published, steps):
        messages = as_messages(message for run in published for message in run)
        expected = fold(projection, messages)
        assert expected["checkpoint"] == [("origin", len(messages), None)]
        assert fold(projection, messages, steps) == expected

    with folder(database_url) as fold:
        check()
