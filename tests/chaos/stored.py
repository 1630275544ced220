"""What the log holds, fetched message by message without any of botplane's own readers."""

import json
from base64 import b64decode
from contextlib import closing
from dataclasses import dataclass

from tests.support.waiting import eventually
from tests.support.wire import Wire

DOMAINS = ("heartbeats", "jobs", "states", "signals", "commands", "fleet", "access", "instances")

_NO_MORE = 10037
_FACTS = {
    "heartbeat": lambda d: ("heartbeat", d["bot_id"], d["metadata"]["n"]),
    "job": lambda d: ("job", d["job_id"]),
    "state.saved": lambda d: ("state", d["bot_id"], json.loads(d["states"][0]["state"])["n"]),
    "signal.received": lambda d: ("signal", d["event_id"]),
    "signal.enriched": lambda d: ("enrichment", d["event_id"]),
    "signal.model_decided": lambda d: ("decision", d["event_id"], d["model"]),
    "signal.published": lambda d: ("publication", d["event_id"]),
    "command.issued": lambda d: ("command", d["command_id"]),
    "command.acked": lambda d: ("ack", d["command_id"]),
    "bot.first_seen": lambda d: ("sighting", d["bot_id"]),
    "bot.registered": lambda d: d["name"] is None and ("bot", d["bot_id"]),  # not an instance's
    "bot.key_issued": lambda d: ("key", d["key_id"]),
    "bot.key_revoked": lambda d: ("revocation", d["key_id"]),
    "user.added": lambda d: ("user", d["user_id"], d["username"]),
    "instance.created": lambda d: ("instance", d["instance_id"], d["bot_id"], d["nodeport_chrome"]),
    "instance.delete_requested": lambda d: ("deletion", d["instance_id"]),
    "instance.removed": lambda d: ("removal", d["instance_id"]),
}


@dataclass(frozen=True)
class Stored:
    stream: str
    seq: int
    subject: str
    body: bytes
    fact: tuple


def read_log(nats):
    """The messages that stand for a fact, each stream in order."""
    with closing(Wire(nats.urls[0])) as wire:
        return [stored for domain in DOMAINS for stored in _read(wire, domain)]


def _read(wire, domain):
    stream, seq = f"BOTPLANE_{domain.upper()}", 0

    def fetch():
        answer = wire.request(
            f"$JS.API.STREAM.MSG.GET.{stream}", {"seq": seq + 1, "next_by_subj": ">"}
        )
        assert "message" in answer or answer["error"]["err_code"] == _NO_MORE, answer
        return answer

    while message := eventually(fetch).get("message"):
        seq, body = message["seq"], b64decode(message["data"])
        content = json.loads(body)
        kind, data = content.get("type", domain.removesuffix("s")), content.get("data", content)
        if kind in _FACTS and (fact := _FACTS[kind](data)):
            yield Stored(stream, seq, message["subject"], body, fact)
