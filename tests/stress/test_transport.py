"""Bots on NATS with their own keys, through outages, damage, floods and a cluster's failovers."""

import json
import signal
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest

from botplane.events.fleet import FLEET, bot_subject
from tests.support.damage import Store
from tests.support.exchange import Exchange
from tests.support.nats_bots import NatsBot, await_cut, is_cut, try_every_reply_subject
from tests.support.nats_cluster import DEPLOYED_CONFIG, NatsCluster
from tests.support.outages import postgres_down
from tests.support.replicas import Replica, shared_secrets
from tests.support.waiting import eventually
from tests.support.wire import Wire

ACCEPTED = {"status": "accepted"}

RELEASED_ACCOUNTS = """
accounts {
  BOTPLANE {
    jetstream: enabled
    users: [{ user: botplane, password: $BOTPLANE_PASSWORD }]
    exports: [{ service: "botplane.heartbeat.>", accounts: [BOTS] }]
  }
  BOTS {
    users: [{ user: bot, password: $BOT_PASSWORD }]
    imports: [{ service: { account: BOTPLANE, subject: "botplane.heartbeat.>" } }]
  }
}
"""


def test_logins_commands_and_revocations_need_no_database(new_server):
    bot = NatsBot(server := new_server().start())
    with postgres_down(server):
        wire, command_id = bot.listen("commands"), bot.order()
        assert wire.receive()["command_id"] == command_id
        assert bot.ack(command_id, "COMPLETED") == ACCEPTED
        assert "event_id" in bot.signal()
        bot.revoke()
        await_cut(wire)


def test_a_loss_that_could_hide_a_revocation_cuts_every_key(new_server):
    bot = NatsBot(server := new_server().start())
    wire, insider = bot.connect(), server.wire("botplane")
    with postgres_down(server):  # so nothing remembers what is lost
        for number in range(2):
            server.admin.put(f"/api/v1/bots/later-{number}")
        last = insider.request(f"$JS.API.STREAM.INFO.{FLEET.name}")["state"]["last_seq"]
        assert insider.request(f"$JS.API.STREAM.MSG.DELETE.{FLEET.name}", {"seq": last - 1})[
            "success"
        ]
        await_cut(wire)
        with pytest.raises(ConnectionError):  # and not refused, or it would give up for good
            bot.connect()


def test_a_key_whose_revocation_was_lost_stays_out(new_server):
    revoked, kept = NatsBot(server := new_server().start()), NatsBot(server)
    revoked.revoke()
    server.flush_watchdog()
    server.settle()
    server.stop()
    Store(server.data, "fleet").flip("bot.key_revoked")
    server.start(ready=False)
    assert (revoked.is_refused(), kept.is_refused()) == (True, False)


def test_floods_of_logins_and_requests_keep_no_other_bot_from_its_stop(new_server):
    flooder, bot = NatsBot(server := new_server().start()), NatsBot(server)
    host, _, port = bot.address.rpartition(":")
    with ExitStack() as stack:
        for number in range(500):
            guess = {"user": bot.id, "pass": f"bpk_guess_{number}"}
            stack.enter_context(raw := socket.create_connection((host, int(port))))
            raw.sendall(f"CONNECT {json.dumps(guess)}\r\n".encode())
        request = f"PUB {flooder.subject('ack')} 2\r\n{{}}\r\n".encode()
        flooder.connect().send(request * 50_000)

        wire, command_id = bot.listen("commands"), bot.order()
        assert wire.receive()["command_id"] == command_id
        assert bot.ack(command_id, "COMPLETED") == ACCEPTED
    eventually(lambda: server.metric("botplane_nats_requests_dropped_total") > 0)
    assert "bpk_guess" not in server.output
    assert "Traceback" not in server.output
    assert len(server.output.splitlines()) < 100


@pytest.fixture(scope="module")
def team(tmp_path_factory, new_database):
    """Two API processes and a worker, on a cluster that began with the released accounts."""
    home = tmp_path_factory.mktemp("team")
    with ExitStack() as stack:
        nats = NatsCluster(home / "nats", secure=True)
        nats.config = home / "released.conf"
        before_accounts = DEPLOYED_CONFIG.read_text().partition("\naccounts {")[0]
        nats.config.write_text(before_accounts + RELEASED_ACCOUNTS)
        stack.enter_context(nats)
        settings = {
            **shared_secrets(),
            **nats.settings,
            "BOTPLANE_DATABASE_URL": new_database(),
            "HYPERLIQUID_BASE_URL": stack.enter_context(Exchange()).url,
            "BOTPLANE_BASELINE_MODEL": "true",
        }
        replicas = [
            stack.enter_context(Replica(home / f"{role}-{number}", role, **settings))
            for number, role in enumerate(("api", "api", "worker"))
        ]
        start(replicas)
        tls = ssl.create_default_context(cafile=nats.ca_file)

        def new_bot(node, api=0):
            return NatsBot(replicas[api], address=f"127.0.0.1:{nats.nodes[node].port}", tls=tls)

        early = new_bot(0)
        assert early.is_refused()
        for replica in replicas:
            eventually(lambda r=replica: "cannot log in to NATS with their own keys" in r.output)
            assert replica.metric("botplane_nats_keys_enabled") == 0

        nats.config = DEPLOYED_CONFIG
        for node in nats.nodes:
            node.restart()
            nats.wait_until_whole()
        for replica in replicas:
            eventually(lambda r=replica: r.metric("botplane_nats_keys_enabled") == 1, 40)
            replica.wait_until_ready()
        early.beat()

        yield SimpleNamespace(nats=nats, tls=tls, replicas=replicas, new_bot=new_bot)
        for replica in replicas:
            assert "Traceback" not in replica.output


def start(replicas):
    for replica in replicas:
        replica.launch()
    for replica in replicas:
        replica.attach()


def test_on_every_node_each_thing_comes_once_and_a_revocation_cuts(team):
    for node in range(3):
        bot = team.new_bot(node, api=node % 2)
        commands, decisions = bot.listen("commands"), bot.listen("decisions")
        for kind in ("FLATTEN", "STOP"):
            command_id = bot.order(kind)
            assert commands.receive()["command_id"] == command_id
            assert bot.ack(command_id, "COMPLETED") == ACCEPTED
            assert bot.signal()["event_id"] == decisions.receive()["event_id"]
        bot.server.settle()
        assert bot.server.get("/api/v1/events", source=bot.id)["total"] == 2
        bot.revoke()
        await_cut(commands)


def test_no_reply_subject_reaches_a_bot_on_any_node(team):
    victim = team.new_bot(0)
    listener, insider = victim.listen("commands"), Wire(team.nats.urls[1], team.tls)
    victim.server.close_later(insider)
    listener.subscribe(victim.subject("decisions"))
    for subject in (victim.heartbeats, victim.subject(">")):
        insider.subscribe(subject)
    assert listener.flush() == insider.flush() == []
    for node in range(3):
        bot = team.new_bot(node)
        own = {
            bot.heartbeats: {"bot_id": bot.id},
            bot.subject("ack"): {},
            bot.subject("signal"): {},
        }
        try_every_reply_subject(bot.connect(), own, victim)
    command_id = victim.order()
    assert listener.receive()["command_id"] == insider.receive()["command_id"] == command_id


def test_the_process_that_takes_over_sends_what_came_meanwhile(team):
    holder = eventually(lambda: next((r for r in team.replicas if r.holds("transport")), None))
    bot = team.new_bot(2, api=1 - team.replicas.index(holder))
    commands, decisions = bot.listen("commands"), bot.listen("decisions")
    decisions.flush()
    assert bot.signal()["event_id"] == decisions.receive()["event_id"]
    holder.stop(signal.SIGKILL)
    event_id = eventually(lambda: bot.signal(idempotency_key="meanwhile").get("event_id"))
    command_id = bot.order()
    eventually(lambda: bot.server.holds("transport"))
    assert decisions.receive()["event_id"] == event_id
    assert commands.receive()["command_id"] == command_id
    start([holder])


def test_with_botplane_down_the_shared_user_works_and_no_key_is_refused_or_forgotten(team):
    revoked, waiting = team.new_bot(1), team.new_bot(2)
    wire = revoked.connect()
    for replica in team.replicas:
        replica.stop()
    with ExitStack() as stack:
        shared, insider = (Wire(team.nats.nodes[0].url(u), team.tls) for u in ("bot", "botplane"))
        stack.callback(shared.close)
        stack.callback(insider.close)
        assert shared.request("botplane.heartbeat.shared", {"bot_id": "shared"})["seq"]
        data = {"bot_id": revoked.id, "key_id": revoked.key["id"]}
        event = {"type": "bot.key_revoked", "version": 1, "data": data}
        assert insider.request(bot_subject(revoked.id), event)["seq"]
    assert not is_cut(wire)

    def log_in_as_a_client_does():
        while True:
            with suppress(OSError):
                return waiting.connect()

    with ThreadPoolExecutor() as threads:
        login = threads.submit(log_in_as_a_client_does)
        start(team.replicas)
        assert login.result().request(waiting.heartbeats, {"bot_id": waiting.id})["seq"]
    await_cut(wire)
