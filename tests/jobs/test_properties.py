"""Random reports, late and repeated ones among them, through the real tables and query."""

import asyncio
import json
from collections import Counter
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from botplane.core.projecting.database import Database
from botplane.projections.jobs.queries import work_statuses
from botplane.projections.jobs.tables import JOBS
from tests.support.folding import as_messages, deliveries, fold

SLOTS = {"a": 2, "idle": 1}
SCOPES = [None, 1, 2]

shared = {
    "chat_id": st.sampled_from([1, 2]),
    "title": st.just("t"),
    "updated_at": st.integers(1, 5),
}
jobs = st.tuples(
    st.sampled_from([f"botplane.job.{n}" for n in range(9)]),
    st.fixed_dictionaries(
        shared
        | {
            "role": st.sampled_from("ab"),
            "state": st.sampled_from(
                ["running", "queued"] * 3 + ["blocked", "done", "failed", "cancelled"]
            ),
            "created_at": st.integers(1, 3),
            "priority": st.integers(1, 3),
            "parent_job_id": st.sampled_from([None, "x", "y"]),
            "live_workspace_slot": st.sampled_from([None, None, 1, 2, 4]),
        }
    ),
)
orders = st.tuples(
    st.sampled_from(["botplane.order.x", "botplane.order.y"]),
    st.fixed_dictionaries(shared | {"status": st.sampled_from(["active", "active", "done"])}),
)


@st.composite
def reports(draw):
    sent = draw(st.lists(jobs | jobs.map(tuple) | orders, min_size=8, max_size=30))
    return draw(st.permutations(sent + draw(st.lists(st.sampled_from(sent), max_size=8))))


def held(sent, kind):
    newest = {}
    for subject, fields in sorted(sent, key=lambda report: report[1]["updated_at"]):
        if subject.split(".")[1] == kind:
            newest[subject.split(".")[2]] = fields
    return newest


def check(standing, sent):
    every_job = held(sent, "job")
    ours = {
        key: job for key, job in every_job.items() if standing.chat_id in (None, job["chat_id"])
    }
    current = [w.current for w in standing.workers if w.current]
    following = [w.next for w in standing.workers if w.next]

    shown = [job.job_id for job in current + following]
    assert len(shown) == len(set(shown))
    assert {job.job_id for job in current} == {
        k for k, j in ours.items() if j["state"] == "running"
    }
    places = [(worker.role, worker.slot) for worker in standing.workers]
    assert places == sorted(set(places))
    for role in ("a", "b", "idle"):
        workers = [worker for worker in standing.workers if worker.role == role]
        assert [w.slot for w in workers] == list(
            range(1, max(len(workers), SLOTS.get(role, 0)) + 1)
        )
        assert all(job.role == role for w in workers for job in (w.current, w.next) if job)
        queue = sorted(
            (j["priority"], j["created_at"])
            for j in ours.values()
            if (j["role"], j["state"]) == (role, "queued")
        )
        dealt = [
            (w.next.priority, w.next.created_at)
            for w in sorted(workers, key=lambda w: bool(w.current))
            if w.next
        ]
        assert dealt == queue[: max(len(workers), 1)]

    assert {order.order_id: order.children_counts for order in standing.orders_active} == {
        key: Counter(job["state"] for job in every_job.values() if job["parent_job_id"] == key)
        for key, order in held(sent, "order").items()
        if order["status"] == "active" and standing.chat_id in (None, order["chat_id"])
    }
    assert standing.source_newest_updated_at == max(
        (j["updated_at"] for j in ours.values()), default=None
    )


def test_no_job_is_in_two_places_or_hidden_counts_are_right_and_a_rebuild_agrees(database_url):
    async def live_and_rebuilt(sent, steps):
        messages = as_messages((subject, json.dumps(fields).encode()) for subject, fields in sent)
        tables = await fold(database, JOBS, messages, steps)
        live = await work_statuses(views, SCOPES, SLOTS)
        assert await fold(database, JOBS, messages) == tables
        for scope in SCOPES:
            rebuilt = await work_statuses(views, [scope], SLOTS)
            assert rebuilt[scope].snapshot(0) == live[scope].snapshot(0)
        return live

    @settings(max_examples=50)
    @given(reports(), deliveries)
    def run(sent, steps):
        for standing in runner.run(live_and_rebuilt(sent, steps)).values():
            check(standing, sent)

    with asyncio.Runner() as runner:
        database = Database(database_url)
        views = SimpleNamespace(rows=database.rows)
        try:
            run()
        finally:
            runner.run(database.close())
