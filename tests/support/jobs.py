"""Reporting jobs and orders."""

import uuid

SNAPSHOT, STREAM = "/api/v1/status/snapshot", "/api/v1/status/stream"
JOB = {"role": "backend", "state": "done", "chat_id": 1, "title": "A job"}


def report(server, kind, key, fields):
    key = key or str(uuid.uuid4())
    response = server.ingest.put(f"/api/v1/{kind}/{key}", json={"title": "A title"} | fields)
    assert (response.status_code, response.json()) == (202, {"status": "accepted"})
    return key


def job(server, chat, state="running", job_id=None, **fields):
    return report(
        server, "jobs", job_id, {"chat_id": chat, "role": "backend", "state": state} | fields
    )


def order(server, chat, status="active", order_id=None, **fields):
    return report(server, "orders", order_id, {"chat_id": chat, "status": status} | fields)


def slots_of(snapshot):
    """For each worker, the ids of its current and next job."""
    return {
        worker["worker_id"]: tuple(worker[k] and worker[k]["job_id"] for k in ("current", "next"))
        for worker in snapshot["workers"]
    }


def jobs_stream(wire):
    return wire.request("$JS.API.STREAM.INFO.BOTPLANE_JOBS")
