"""What the NATS user `bot` can and cannot do."""

from contextlib import closing

import pytest

from tests.support.server import bot_path, unique
from tests.support.wire import Refused, Wire

FORGED = {"type": "bot.registered", "version": 1, "data": {"bot_id": "forged"}}
OUT_OF_BOUNDS = [
    "botplane.fleet.bot.forged",
    "botplane.signals.decided.forged",
    "botplane.models.chatgpt",
    "botplane.accounts.forged",
    "botplane.states.forged",
    "botplane.access.users",
    "botplane.ssh.setup.1",
    "botplane.requests.worker",
    "botplane.instances.registry",
    "botplane.bookmark.watchdog",
    "$JS.API.STREAM.NAMES",
    "$JS.API.STREAM.MSG.GET.BOTPLANE_FLEET",
    "$JS.API.CONSUMER.CREATE.BOTPLANE_FLEET",
    "$JS.API.STREAM.PURGE.BOTPLANE_HEARTBEATS",
    "$JS.API.STREAM.DELETE.BOTPLANE_FLEET",
    "$JS.API.STREAM.CREATE.MINE",
    "$SYS.REQ.SERVER.PING",
    "_INBOX.anything",
]


@pytest.mark.parametrize("credentials", ["", "bot:wrong@", "botplane:wrong@"])
def test_nats_needs_a_password(server, credentials):
    with pytest.raises(Refused, match="Authorization Violation"):
        Wire(f"nats://{credentials}{server.listening['nats_address']}")


@pytest.mark.parametrize("subject", OUT_OF_BOUNDS)
def test_it_can_publish_nowhere_else(server, subject):
    with pytest.raises(Refused, match="Permissions Violation"):
        server.wire().request(subject, FORGED)


@pytest.mark.parametrize("subject", [">", "botplane.>", "botplane.heartbeat.x", "$JS.>"])
def test_it_can_subscribe_to_inboxes_only(server, subject):
    wire = server.wire()
    wire.send(f"SUB {subject} 2\r\n".encode())
    with pytest.raises(Refused, match="Permissions Violation"):
        wire.flush()


def test_the_inboxes_it_sees_are_not_those_where_the_log_is_delivered(server):
    bot, insider = server.wire(), server.wire("botplane")
    for wire in (bot, insider):
        wire.send(b"SUB _INBOX.> 2\r\n")
        wire.flush()
    server.admin.put(bot_path(bot_id := unique()))
    server.beat(bot_id)
    server.settle()
    with closing(insider):
        assert any(bot_id.encode() in body for _, body in insider.flush())
    assert bot.flush() == []


def test_its_choice_of_reply_subject_reaches_nothing_of_ours(server):
    server.admin.put(bot_path(unique()))
    bot, insider = server.wire(), server.wire("botplane")
    insider.send(b"SUB _INBOX.anything 2\r\n")

    def streams():
        infos = insider.request("$JS.API.STREAM.LIST")["streams"]
        return {info["config"]["name"]: info["state"]["messages"] > 0 for info in infos}

    server.flush_watchdog()
    before, events = streams(), server.get("/api/v1/log")["total"]
    for reply in OUT_OF_BOUNDS:
        bot.publish("botplane.heartbeat.probe", b"", reply)
    bot.request("botplane.heartbeat.probe", b"")
    server.settle()
    assert insider.flush() == []
    assert streams().items() >= {name: True for name, held in before.items() if held}.items()
    assert streams().keys() == before.keys()
    assert server.get("/api/v1/log")["total"] == events
    assert server.get("/api/v1/log/rejected", domain="fleet")["total"] == 0


@pytest.mark.parametrize("header", ["Nats-Rollup: all", "Nats-TTL: 1"])
def test_it_cannot_remove_heartbeats_with_a_header(server, header):
    headers = f"NATS/1.0\r\n{header}\r\n\r\n".encode()
    assert "error" in server.wire().request("botplane.heartbeat.x", {"bot_id": "x"}, headers)
