"""Reports that agents publish straight into the log are bounded, and one agent stops no other."""

import json

import pytest

from botplane.core.log.events import Event
from botplane.events.jobs import JOBS, MAX_REPORT_BYTES
from tests.support.jobs import JOB, SNAPSHOT, jobs_stream
from tests.support.waiting import eventually

BURST = 2 * 2**20
PADDED = JOB | {"role": "flooder", "padding": "x" * 60_000}


def flood_until(wire, code):
    """As an agent that waits for each answer. With nobody listening, the answer is None."""

    def refused():
        while (answer := wire.request("botplane.job.flood", PADDED)) and "error" not in answer:
            pass
        assert answer and answer["error"]["code"] == code  # noqa: PT018
        return answer["error"]

    return eventually(refused)


def test_a_flooding_agent_is_bounded_and_named_while_the_others_go_on(new_server):
    settings = {"BOTPLANE_STORAGE_BURST_BYTES": BURST, "BOTPLANE_STORAGE_BYTES_PER_DAY": "10MB"}
    server = new_server(**settings).start()
    wire, insider = server.wire(), server.wire("botplane")
    eventually(lambda: jobs_stream(insider)["config"]["max_bytes"] > 0)
    assert wire.request("botplane.job.first", JOB)["seq"] == 1
    too_large = wire.request("botplane.job.large", JOB | {"title": "x" * MAX_REPORT_BYTES})
    assert "exceeds maximum" in too_large["error"]["description"]

    for _ in range(500):
        wire.publish("botplane.job.flood", PADDED)
    assert server.ingest.put("/api/v1/jobs/by-http", json=JOB).status_code == 202
    assert "Retry after" in flood_until(wire, 429)["description"]

    running = JOB | {"state": "running"}
    ack = wire.request("botplane.job.by-nats", running)
    state = jobs_stream(insider)["state"]
    assert ack == {"stream": JOBS.name, "seq": state["last_seq"]}
    assert (state["first_seq"], state["messages"]) == (1, state["last_seq"])
    assert state["bytes"] < 2 * BURST
    assert "chat_id" in wire.request("botplane.job.bad", {})["error"]["description"]
    eventually(lambda: "by-nats" in json.dumps(server.get(SNAPSHOT)))
    (incident,) = eventually(lambda: server.get("/api/v1/incidents", kind="platform")["items"])
    assert "BOTPLANE_STORAGE_BYTES_PER_DAY" in incident["summary"]
    assert server.get("/api/v1/log", domain="jobs", limit=1000)["total"] == state["messages"]


class Record(Event, name="test.record"):
    text: str


@pytest.mark.parametrize("limit", [{"max_bytes": 2000}, {"max_msg_size": 1000}])
async def test_the_limits_hold_up_no_write_of_botplanes_own(log, limit):
    await log.publish("botplane.job.kept", b"{}")
    config = (await log.connection.api(f"STREAM.INFO.{JOBS.name}"))["config"]
    await log.connection.api(f"STREAM.UPDATE.{JOBS.name}", **config | limit)

    assert await log.append(JOBS.removals, [Record(text="x" * 500_000)], expect=0) == 2
    await log.connect()  # which must not open the gate
    assert await log.connection.ask("botplane.job.direct", b"{}", 1) == b""
    assert await log.publish("botplane.job.ours", b"{}") == 3
    stored = [message.subject async for message in log.between(JOBS, 0, 3)]
    assert stored == ["botplane.job.kept", JOBS.removals, "botplane.job.ours"]
