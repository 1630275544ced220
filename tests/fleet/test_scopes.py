"""What a key may do, by its scopes."""

from datetime import UTC, datetime
from functools import reduce
from types import SimpleNamespace

import pytest

from botplane.core.errors import UnknownEvent
from botplane.core.log.events import Recorded, own_stream
from botplane.events import fleet
from botplane.projections.fleet.state import BotState, evolve
from botplane.rules.integrity.revocations import bot_deleted
from tests.support.commands import Bot, keyed
from tests.support.server import bot_path, unique


@pytest.mark.parametrize("held", fleet.KEY_SCOPES)
def test_each_route_needs_its_scope_and_names_it_in_its_dialect(server, held):
    key = keyed(server, held, bot_id=(bot := unique()))
    http = key.http
    answers = {
        "heartbeat": [
            http.post("/ingest/heartbeat", json={"bot_id": bot}),
            server.anyone.get(f"/ping/{key.text}/{bot}"),
            server.anyone.post(f"/ping/{key.text}/{bot}/start"),
        ],
        "commands": [
            http.get(f"/instances/{bot}/commands/pending"),
            http.post("/commands/none/ack", json={"status": "ACCEPTED"}),
        ],
        "data": [http.get(f"/api/bots/{bot}"), http.post(f"/api/bots/{bot}/state")],
        "signals": [
            http.get("/api/v1/decisions"),
            http.post("/api/v1/signals"),
            http.post("/api/v1/bot/signals"),
            server.anyone.post(f"/hooks/{key.text}/signal"),
        ],
    }
    assert {answer.status_code for answer in answers.pop(held)} <= {200, 202, 400, 404}
    for scope, refusals in answers.items():
        text = f"Insufficient permissions. Required scope: {scope}"
        dialects = {
            "data": {"message": text},
            "signals": {"error": {"code": "FORBIDDEN", "message": text}},
        }
        for refusal in refusals:
            assert refusal.status_code == 403
            assert refusal.json() == dialects.get(scope, {"detail": text})


def test_scopes_are_listed_in_order_and_unclear_ones_issue_no_key(server):
    key = keyed(server, "signals", "heartbeat", "signals")
    path = bot_path(key.bot_id, "/keys")
    for body in ({"scopes": []}, {"scopes": ["admin"]}, {"scopes": None}, {"scope": ["data"]}):
        refused = server.admin.post(path, json=body)
        assert (refused.status_code, refused.json()["detail"][:5]) == (422, "scope")
    assert [each["scopes"] for each in server.get(path)["items"]] == [["heartbeat", "signals"]]


def test_only_a_key_with_commands_takes_them_from_the_ingest_token(server):
    bot = Bot(server)
    keyed(server, "heartbeat", "data", "signals", bot_id=bot.id)
    first, second = bot.order(), bot.order("SAFE_MODE")
    assert bot.pending() == bot.pending(bot_id=bot.id) == [first, second]
    assert bot.ack(first, "COMPLETED") == 202
    assert server.bot(bot.id)["delivery_problem"] is None

    own = keyed(server, "commands", bot_id=bot.id)
    assert (bot.pending(), bot.pending(own.http)) == ([], [second])
    own.revoke()
    assert bot.pending() == [second]
    assert server.bot(bot.id)["delivery_problem"] is None


def test_a_release_without_scopes_reads_default_keys_and_stops_at_any_other():
    earlier = own_stream("fleet", "", [fleet.BotKeyIssued])
    usual = fleet.key_issued("a", "1", "0" * 64, ["data", "commands", "heartbeat"])
    assert earlier.decode("", usual.encode()) == usual
    with pytest.raises(UnknownEvent):
        earlier.decode("", fleet.key_issued("a", "1", "0" * 64, ["signals"]).encode())


def test_a_key_that_outlives_a_lost_deletion_keeps_its_scopes():
    def after(bot, events):
        return reduce(evolve, (Recorded(1, datetime.now(UTC), "", e) for e in events), bot)

    later = [fleet.key_issued("a", "2", "0" * 64, ["signals"])]
    bot = after(BotState(), later)
    lost = SimpleNamespace(data={"bot_id": "a", "heartbeats_until": None})
    (key,) = after(bot, bot_deleted(bot, lost, later).events).keys
    assert key.scopes == ("signals",)
