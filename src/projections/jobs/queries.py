"""How the work stands, for any number of chats in one query that never reads finished jobs."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import text

from ...core.projecting.views import Views
from .snapshot import ActiveOrder, TaskStatus, WorkStatus, assign_slots
from .tables import ACTIVE, JOBS, UNFINISHED

Scope = int | None
"""A chat, or None for all of them."""

# No more queued jobs are fetched for a role than it can have slots to assign them to.
# A chat is matched as a range so that the planner cannot prefer the index on time alone.
_WORK_STATUS = text(f"""
    WITH unfinished AS MATERIALIZED (
        SELECT * FROM {JOBS.schema}.jobs WHERE {UNFINISHED}
    ), ranked AS (
        SELECT *, row_number() OVER (
            PARTITION BY role, chat_id, state ORDER BY priority, created_at, job_id
        ) AS place
        FROM unfinished WHERE :everywhere OR chat_id = ANY(:chats)
    ), most AS (
        SELECT greatest(:slots, count(*), max(live_workspace_slot)) AS workers
        FROM ranked WHERE state = 'running'
    )
    SELECT
        (SELECT json_agg(ranked) FROM ranked, most WHERE place <= workers) AS jobs,
        (
            SELECT json_agg(active ORDER BY priority, updated_at DESC, order_id) FROM (
                SELECT orders.*, (
                    SELECT counts FROM {JOBS.schema}.children WHERE parent_job_id = order_id
                )
                FROM {JOBS.schema}.orders WHERE {ACTIVE} AND (:everywhere OR chat_id = ANY(:chats))
            ) AS active
        ) AS orders,
        (SELECT max(updated_at) FROM {JOBS.schema}.jobs) AS newest,
        ARRAY(
            SELECT (
                SELECT updated_at FROM {JOBS.schema}.jobs
                WHERE chat_id >= chat AND chat_id <= chat
                ORDER BY chat_id DESC, updated_at DESC LIMIT 1
            )
            FROM unnest(CAST(:chats AS bigint[])) WITH ORDINALITY AS asked(chat, n) ORDER BY n
        ) AS newest_by_chat
""")


async def work_statuses(
    views: Views, scopes: Collection[Scope], slots: Mapping[str, int]
) -> dict[Scope, WorkStatus]:
    chats = [scope for scope in scopes if scope is not None]
    asked = {"everywhere": None in scopes, "chats": chats, "slots": max([1, *slots.values()])}
    (row,) = await views.rows(_WORK_STATUS, asked)

    jobs = _by_scope([TaskStatus(**j, job_id_short=j["job_id"][:8]) for j in row["jobs"] or ()])
    orders = _by_scope(
        [
            ActiveOrder(**o, order_id_short=o["order_id"][:8], children_counts=o["counts"] or {})
            for o in row["orders"] or ()
        ]
    )
    newest: dict[Scope, float | None] = {None: row["newest"]}
    newest.update(zip(chats, row["newest_by_chat"], strict=True))
    return {
        scope: WorkStatus(
            chat_id=scope,
            orders_active=orders[scope],
            workers=assign_slots(jobs[scope], slots),
            source_newest_updated_at=newest[scope],
        )
        for scope in scopes
    }


def _by_scope(items: list[Any]) -> Mapping[Scope, list[Any]]:
    grouped: defaultdict[Scope, list[Any]] = defaultdict(list, {None: items})
    for item in items:
        grouped[item.chat_id].append(item)
    return grouped
