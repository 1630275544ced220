"""Who gets in to NATS with a key, to which subjects, and for how long."""

from contextlib import closing
from pathlib import Path

import pytest

from botplane.consumers.transport.callout import ISSUER
from botplane.consumers.transport.sweeping import MAX_CONNECTIONS
from botplane.core.log.events import token
from botplane.runtime.embedded import nats
from tests.support.nats_bots import SIGNAL, NatsBot, await_cut, is_cut, try_every_reply_subject
from tests.support.server import bot_path, unique
from tests.support.wire import Refused


def is_denied(wire):
    try:
        wire.flush()
    except Refused as refusal:
        wire.flush()
        return "Permissions Violation" in str(refusal)
    return False


def may_publish(bot, subject):
    with closing(bot.connect()) as wire:
        wire.publish(subject, b"")
        return not is_denied(wire)


def may_subscribe(bot, subject):
    with closing(bot.connect()) as wire:
        wire.subscribe(subject)
        return not is_denied(wire)


def test_the_configuration_names_the_key_that_signs():
    assert f"issuer: {ISSUER}\n" in Path(nats.__file__).with_name("nats.conf").read_text()


@pytest.mark.parametrize("name", ["plain", "a.b", "*", ">", "50% é", "𝛑" * 110])
def test_any_id_logs_in_and_heartbeats(server, name):
    bot = NatsBot(server, unique(name))
    bot.beat(version="7")
    assert server.bot(bot.id)["version"] == "7"
    assert not bot.is_refused(user=token(bot.id))


@pytest.mark.parametrize("name", ["bot", "botplane"])
def test_a_bot_with_the_name_of_a_nats_user_logs_in_encoded(judge, name):
    bot = NatsBot(judge, name)
    assert bot.is_refused()
    assert bot.connect(user=f"%62{name[1:]}").request(bot.heartbeats, {"bot_id": name})["seq"]


def test_a_bot_whose_subject_could_be_anothers_is_refused(server):
    bot = NatsBot(server)
    namesake = NatsBot(server, token(bot.id))
    assert bot.is_refused()
    assert not namesake.is_refused()


def test_a_wrong_login_is_refused_and_its_password_is_kept_nowhere(server):
    bot, other = NatsBot(server), NatsBot(server)
    key, guess = bot.key["api_key"], f"bpk_{unique('guess')}"
    assert bot.is_refused(password=guess)
    assert bot.is_refused(password=server.secrets["BOTPLANE_INGEST_TOKEN"])
    assert bot.is_refused(user=other.id)
    assert bot.is_refused(user=key, password="swapped")
    assert not bot.is_refused()
    assert server.holds_in_clear(key) == server.holds_in_clear(guess) == []


@pytest.mark.parametrize(
    ("scope", "opened"),
    [
        ("heartbeat", {"heartbeat"}),
        ("commands", {"ack", "commands"}),
        ("signals", {"signal", "decisions"}),
    ],
)
def test_a_login_is_held_to_its_scopes(server, scope, opened):
    bot = NatsBot(server, scopes=[scope, "data"])
    found = {each for each in ("ack", "signal") if may_publish(bot, bot.subject(each))}
    found |= {each for each in ("commands", "decisions") if may_subscribe(bot, bot.subject(each))}
    assert found | ({"heartbeat"} if may_publish(bot, bot.heartbeats) else set()) == opened


def test_a_key_that_opens_no_subject_is_refused(server):
    assert NatsBot(server, scopes=["data"]).is_refused()


def test_a_bot_reaches_no_subject_but_its_own(server):
    bot, other = NatsBot(server), NatsBot(server)
    theirs = [other.heartbeats, *map(other.subject, ("commands", "decisions", "ack", "signal"))]
    ours = ["$SYS.REQ.USER.AUTH", "$JS.API.STREAM.NAMES", "botplane.nats.PING.kick", "discarded"]
    wide = [">", "botplane.bot.*.commands", "botplane.bot.>"]
    assert [each for each in theirs + ours + wide if may_subscribe(bot, each)] == []
    unwritable = [*theirs, *ours, "botplane.job.x", bot.subject("commands"), "_INBOX.x"]
    assert [each for each in unwritable if may_publish(bot, each)] == []


def test_no_reply_subject_or_trace_reaches_another_bot(server):
    bot, victim, shared = NatsBot(server), NatsBot(server), server.wire()
    listener, insider = victim.listen("commands"), server.wire("botplane")
    listener.subscribe(victim.subject("decisions"))
    for subject in (victim.heartbeats, victim.subject(">")):
        insider.subscribe(subject)
    assert listener.flush() == insider.flush() == []

    own = {bot.heartbeats: {"bot_id": bot.id}, bot.subject("ack"): {}, bot.subject("signal"): {}}
    try_every_reply_subject(wire := bot.connect(), own, victim)
    try_every_reply_subject(shared, {bot.heartbeats: {"bot_id": bot.id}}, victim)
    for sender in (wire, shared):
        trace = f"NATS/1.0\r\nNats-Trace-Dest: {victim.subject('commands')}\r\n\r\n"
        sender.publish(bot.heartbeats, {"bot_id": bot.id}, headers=trace.encode())
        assert is_denied(sender)
    assert listener.flush() == insider.flush() == []


def test_the_shared_inbox_shows_receipts_only(judge):
    bot, spy, shared = NatsBot(judge), NatsBot(judge).connect(), judge.wire()
    for wire in (spy, shared):
        wire.subscribe("_INBOX.>")
        wire.flush()
    commands, decisions = bot.listen("commands"), bot.listen("decisions")
    command_id = bot.order("SET_MODE", payload={"mode": "private"})
    assert commands.receive()["command_id"] == command_id
    bot.ack(command_id, "FAILED", reason="private")
    bot.signal(size="private")
    assert bot.signal()["event_id"] == decisions.receive()["event_id"]

    seen = [body.decode() for _, body in spy.flush()]
    assert len(seen) == 3
    for secret in ("private", command_id, token(bot.id), SIGNAL["symbol"], "decision"):
        assert secret not in "".join(seen)
    assert shared.flush() == []


def test_revoking_a_key_cuts_its_connections_and_no_others(server):
    bot = NatsBot(server)
    twin = NatsBot(server, bot.id)
    revoked, kept = [bot.connect(), bot.listen("commands")], twin.connect()
    bot.revoke()
    for wire in revoked:
        await_cut(wire)
    assert bot.is_refused()
    assert not is_cut(kept)

    server.admin.delete(bot_path(bot.id)).raise_for_status()
    await_cut(kept)
    assert twin.is_refused()


def test_a_key_keeps_only_its_newest_connections(server):
    bot = NatsBot(server)
    oldest, *others = [bot.connect() for _ in range(MAX_CONNECTIONS + 1)]
    NatsBot(server).revoke()  # which brings the next sweep forward
    await_cut(oldest)
    assert not any(map(is_cut, others))


def test_a_connection_has_only_so_many_subscriptions(server):
    wire = NatsBot(server).connect()
    for number in range(1000):  # it has one for its replies
        wire.subscribe(f"_INBOX.{number}")
    with pytest.raises(Refused, match="maximum subscriptions"):
        wire.flush()
