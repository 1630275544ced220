"""The messages that are generated for the NATS subjects that bots may write."""

import json
from base64 import b64decode
from collections import Counter
from urllib.parse import unquote

from hypothesis import strategies as st
from sqlalchemy import select

from botplane.core.log.events import token
from botplane.core.projecting.database import Database
from botplane.events.fleet import HEARTBEATS
from botplane.projections.fleet.tables import latest
from botplane.projections.jobs.tables import jobs, orders
from botplane.runtime.domains import STREAMS
from tests.generated.inputs import any_json

WRITABLE = {
    subject.split(".")[1]: stream
    for stream in STREAMS
    if stream.written_by_bots
    for subject in stream.subjects
    if subject != stream.removals
}
GOOD = {
    "heartbeat": {},
    "job": {"chat_id": 1, "title": "A job", "role": "coder", "state": "running"},
    "order": {"chat_id": 1, "title": "An order", "status": "active"},
}
KEYS = {"heartbeat": latest.c.bot_id, "job": jobs.c.job_id, "order": orders.c.order_id}
AT_ONCE = 200

# These are all the bytes and shapes that the broker itself lets into a subject.
tokens = st.binary(min_size=1, max_size=20).map(lambda raw: raw.translate(None, b" \t\r\n."))
suffixes = st.lists(tokens.filter(bool), min_size=1, max_size=3).map(b".".join)
ids = st.sampled_from(["a", "b", "1"]) | st.text(min_size=1, max_size=130)

BROKERS_OWN = (
    *("Msg-Id", "Rollup", "TTL", "Incr", "Marker-Reason", "Stream", "Subject", "Sequence"),
    *("Expected-Stream", "Expected-Last-Sequence", "Expected-Last-Subject-Sequence"),
    *("Batch-Id", "Batch-Sequence", "Batch-Commit", "Schedule", "Pending-Messages", "Time-Stamp"),
)
header_lines = st.builds(
    "{}: {}\r\n".format,
    st.sampled_from([f"Nats-{name}" for name in BROKERS_OWN]) | st.text(max_size=8),
    st.sampled_from(["0", "1", "-1", "all", "sub", "1s", "never"]) | st.text(max_size=8),
)
header_blocks = st.binary(max_size=30) | st.builds(
    lambda status, lines: f"NATS/1.0{status}\r\n{''.join(lines)}\r\n".encode(),
    st.sampled_from(["", "", " 100 Idle Heartbeat", " 408", " 409 Batch Completed", " 503"]),
    st.lists(header_lines, max_size=3),
)


def messages(kind):
    """Subject, header block and body: mostly a good message with a thing or two changed."""
    (event,) = (each for each in WRITABLE[kind].events if each.type_name == kind)
    fields = st.sampled_from(list(event.model_fields))
    values = any_json | st.text() | st.integers(0, 3)
    changes = st.just({}) | st.dictionaries(fields, values, min_size=1, max_size=2)

    @st.composite
    def message(draw):
        suffix = token(name := draw(ids)).encode()
        text = json.dumps({KEYS[kind].name: name} | GOOD[kind] | draw(changes))
        headers, body = b"", text.encode()
        match draw(st.integers(0, 9)):
            case 1:
                suffix = draw(suffixes)
            case 2:
                suffix, body = draw(suffixes), json.dumps(GOOD[kind]).encode()
            case 3:
                headers = draw(header_blocks)
            case 4:
                body = draw(st.binary() | any_json.map(lambda value: json.dumps(value).encode()))
            case 5:
                at = draw(st.integers(0, len(body)))
                body = body[:at] + draw(st.binary(max_size=2)) + body[at + 1 :]
            case 6:
                body = text.encode(draw(st.sampled_from(["utf-8-sig", "utf-16", "utf-32"])))
        return f"botplane.{kind}.".encode() + suffix, headers, body

    return message()


def rounds(generated):
    """So short that no heartbeat is pushed out of the log before it has been looked for."""
    batch, on = [], Counter()
    for message in generated:
        batch.append(message)
        on[message[0]] += 1
        if len(batch) == AT_ONCE or on[message[0]] == HEARTBEATS.samples_per_subject:
            yield batch
            batch, on = [], Counter()
    yield batch


def id_in(stored, kind):
    """Read without botplane's help. A number that is given for an id keeps its spelling."""
    body = json.loads(b64decode(stored["data"]), parse_int=str, parse_float=str)
    return body.get(KEYS[kind].name) or unquote(stored["subject"].split(".", 2)[2])


async def ids_in_table(server, kind):
    database = Database(server.database_url)
    try:
        return {row[KEYS[kind].name] for row in await database.rows(select(KEYS[kind]))}
    finally:
        await database.close()
