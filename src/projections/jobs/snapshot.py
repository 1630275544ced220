"""From unfinished jobs to slots, which the contract calls workers, and on to the snapshot."""

import hashlib
import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from pydantic import BaseModel, Field

from ...events.jobs import JobState


class TaskStatus(BaseModel):
    job_id: str
    job_id_short: str
    role: str
    state: JobState
    priority: int
    request_type: str
    owner: str | None
    chat_id: int
    user_id: int | None
    parent_job_id: str | None
    created_at: float
    updated_at: float
    title: str
    live_phase: str | None
    live_workspace_slot: int | None


class Worker(BaseModel):
    worker_id: str
    role: str
    slot: int
    current: TaskStatus | None
    next: TaskStatus | None


class ActiveOrder(BaseModel):
    order_id: str
    order_id_short: str
    chat_id: int
    status: str
    priority: int
    title: str
    updated_at: float
    children_counts: dict[str, int]


class WorkStatus(BaseModel):
    """The part of a snapshot that does not depend on the time."""

    chat_id: int | None
    orders_active: list[ActiveOrder]
    workers: list[Worker]
    source_newest_updated_at: float | None

    def snapshot(self, now: float) -> str:
        newest = self.source_newest_updated_at
        body = self.model_dump() | {
            "api_version": "v1",
            "schema_version": 1,
            "generated_at": now,
            "staleness_seconds": None if newest is None else now - newest,
        }
        digest = hashlib.sha256(_canonical(body).encode()).hexdigest()
        return _canonical(body | {"snapshot_hash": digest})


class Snapshot(WorkStatus):
    api_version: Literal["v1"]
    schema_version: Literal[1]
    generated_at: float
    staleness_seconds: float | None
    snapshot_hash: str = Field(description="SHA-256 of the rest, as compact, key-sorted UTF-8 JSON")


def _canonical(body: dict[str, Any]) -> str:
    return json.dumps(body, sort_keys=True, separators=(",", ":"), ensure_ascii=False)


def assign_slots(unfinished: Iterable[TaskStatus], slots: Mapping[str, int]) -> list[Worker]:
    """Workers by role, then slot. `slots` is how many each role has at the least."""
    by_role: defaultdict[str, list[TaskStatus]] = defaultdict(list, {role: [] for role in slots})
    for job in sorted(unfinished, key=lambda job: (job.created_at, job.job_id)):
        by_role[job.role].append(job)
    return [
        w for role in sorted(by_role) for w in _workers(role, by_role[role], slots.get(role, 0))
    ]


def _workers(role: str, oldest_first: Sequence[TaskStatus], least: int) -> list[Worker]:
    current = _running_by_slot([job for job in oldest_first if job.state == "running"])
    queued = sorted((j for j in oldest_first if j.state == "queued"), key=lambda j: j.priority)
    slots = range(1, max(least, bool(queued), *current) + 1)
    idle_first = sorted(slots, key=lambda slot: slot in current)
    following = dict(zip(idle_first, queued, strict=False))
    return [
        Worker(
            worker_id=f"{role}:{n}",
            role=role,
            slot=n,
            current=current.get(n),
            next=following.get(n),
        )
        for n in slots
    ]


def _running_by_slot(running: Sequence[TaskStatus]) -> dict[int, TaskStatus]:
    """Each job in the slot that it names, unless an older has it; the rest in the lowest free."""
    by_slot: dict[int, TaskStatus] = {}
    without_slot = []
    for job in running:
        if job.live_workspace_slot and job.live_workspace_slot not in by_slot:
            by_slot[job.live_workspace_slot] = job
        else:
            without_slot.append(job)
    free = (slot for slot in itertools.count(1) if slot not in by_slot)
    return by_slot | dict(zip(free, without_slot, strict=False))
