"""Who caused an event. tests/stress/test_actors.py tries each route."""

import asyncio
import json
from base64 import b64decode

import pytest

from botplane.core.errors import TooLarge
from botplane.core.log.actors import COMMAND_LINE, acting_as
from botplane.core.projecting.journal import entries_of
from botplane.events.fleet import FLEET, BotUnmuted, bot_subject, heartbeat_subject
from tests.support import sse
from tests.support.backends import sql
from tests.support.commands import Bot
from tests.support.people import PASSWORD, Person, log_in
from tests.support.server import bot_path, unique

EVENT = BotUnmuted(bot_id="b", by="someone")
JOB = {"chat_id": 1, "title": "A job", "role": "coder", "state": "running"}


async def stored_actors(log):
    return [m.actor async for m in log.between(FLEET, 0, (await log.head(FLEET)).seq)]


def actors(server, **query):
    """Oldest first."""
    server.settle()
    return [entry["actor"] for entry in reversed(server.get("/api/v1/log", **query)["items"])]


@pytest.mark.parametrize(
    "name", [COMMAND_LINE, "Nats-Batch-Id", "a b\r\nNats-Rollup: all", "🤖" * 128]
)
async def test_each_event_of_a_batch_has_the_actor_whatever_its_name(log, name):
    with acting_as(name):
        seq = await log.append(bot_subject("b"), [EVENT] * 3, expect=0)
        with acting_as(None):
            seq = await log.append(bot_subject("b"), [EVENT], expect=seq)
        await log.publish(bot_subject("b"), EVENT.encode())
    assert await stored_actors(log) == [name, name, name, None, name]
    assert FLEET.read(await log.last_on(FLEET, bot_subject("b"))).actor == name


async def test_a_task_has_the_actor_only_while_the_block_lasts(log):
    async def outlive(stored, ended):
        await log.publish(bot_subject("b"), EVENT.encode())
        stored.set()
        await ended.wait()
        await log.publish(bot_subject("b"), EVENT.encode())

    with acting_as("ada"):
        task = asyncio.create_task(outlive(stored := asyncio.Event(), ended := asyncio.Event()))
        await stored.wait()
    with acting_as("bob"):
        ended.set()
        await task
    assert await stored_actors(log) == ["ada", None]


async def test_a_long_name_counts_towards_the_size_and_costs_no_connection(log):
    with acting_as("🤖" * 128), pytest.raises(TooLarge):
        await log.publish(bot_subject("b"), b" " * log.connection.max_body)
    assert await log.publish(bot_subject("b"), b" " * log.connection.max_body) == 1


async def test_the_body_is_what_earlier_releases_wrote(log):
    with acting_as("ada"):
        await log.append(bot_subject("b"), [EVENT], expect=0)
    assert json.loads((await log.last_on(FLEET, bot_subject("b"))).data) == {
        "type": "bot.unmuted",
        "version": 1,
        "data": {"bot_id": "b", "by": "someone"},
    }


def test_lists_timelines_the_live_stream_and_the_command_line_show_and_filter(server):
    ada, bot_id = Person(server, "admin"), unique()
    server.beat(bot_id)
    server.await_timeline(bot_id, "bot.first_seen")
    with sse.listen(server.admin, "/api/v1/live", actor=ada.name) as stream:
        server.admin.put(bot_path(bot_id), json={"name": "one"})
        ada.client.put(bot_path(bot_id), json={"name": "two"})
        ((_, live),) = sse.take(stream, 1)
    assert actors(server, bot_id=bot_id) == [None, "admin-token", ada.name]
    assert server.get(bot_path(bot_id, "/timeline"))["items"][0] == live
    by_ada = server.get("/api/v1/log", actor=ada.name)
    assert [e["type"] for e in by_ada["items"]] == ["bot.renamed", "user.logged_in"]
    assert (by_ada["total"], actors(server, actor=ada.name, domain="heartbeats")) == (2, [])

    lines = server.cli("log", "--actor", ada.name).stdout.splitlines()
    assert [line.split()[2:5] for line in lines] == [
        ["user.logged_in", "-", ada.name],
        ["bot.renamed", bot_id, ada.name],
    ]
    assert server.admin.get("/api/v1/log?actor=%00").status_code == 422


def test_the_filter_has_an_index(server):
    table = entries_of(FLEET)
    listing = f"SELECT indexdef FROM pg_indexes WHERE schemaname = '{table.schema}'"
    assert any('(actor, "time", seq)' in each for (each,) in sql(server.database_url, listing))


def test_an_ack_is_the_bots_under_the_ingest_token_and_an_admins_under_theirs(server):
    bot = Bot(server)
    for client in (server.ingest, server.admin):
        order = {"bot_id": bot.id, "command_type": "STOP"}
        command_id = server.admin.post("/commands", json=order).json()["command_id"]
        client.post(f"/commands/{command_id}/ack", json={"status": "ACCEPTED"}).raise_for_status()
    assert actors(server, bot_id=bot.id, type="command.acked") == [bot.id, "admin-token"]


def test_nobody_passes_for_a_token_by_taking_its_name(server):
    user = {"username": "Admin-Token", "password": PASSWORD, "role": "admin"}
    user_id = server.admin.post("/api/v1/users", json=user).json()["id"]
    log_in(server, "admin-token").put(bot_path(bot_id := unique()))
    server.admin.delete(f"/api/v1/users/{user_id}")
    assert actors(server, bot_id=bot_id) == ["user:Admin-Token"]

    for name in ("admin-token", "bot:admin-token"):
        server.beat(name)
        assert actors(server, domain="heartbeats", actor=f"bot:{name}") == [f"bot:{name}"]
        server.admin.delete(bot_path(name))
    assert actors(server, domain="heartbeats", actor="admin-token") == []


def test_a_bot_on_nats_cannot_choose_its_actor(server):
    wire, job_id, bot_id = server.wire(), unique("job"), unique()
    subject, claim = f"botplane.job.{job_id}", {"actor": "admin-token"}
    server.admin.put(f"/api/v1/jobs/{job_id}", json=JOB).raise_for_status()
    get = "$JS.API.STREAM.MSG.GET.BOTPLANE_JOBS", {"last_by_subj": subject}
    signed = b64decode(server.wire("botplane").request(*get)["message"]["hdrs"])
    values = (b"admin-token", b"admin-token ", b"admin-token 00", b"\xff \xff", b"")
    blocks = [b"", signed, *(b"NATS/1.0\r\nBotplane-Actor: %s\r\n\r\n" % each for each in values)]
    for number, block in enumerate(blocks):
        assert wire.request(subject, JOB | claim | {"title": str(number)}, block)["seq"]
        assert wire.request(heartbeat_subject(bot_id), {"bot_id": bot_id} | claim, block)["seq"]

    assert actors(server, domain="jobs", limit=8) == ["admin-token", *[None] * 7]
    assert actors(server, domain="heartbeats", bot_id=bot_id) == [bot_id] * 7
    assert server.cli("replay", "--verify", "jobs_journal", "fleet_journal").returncode == 0


def test_where_no_token_is_asked_for_the_actor_is_anonymous_or_whoever_says(new_server):
    server = new_server(AUTH_MODE="none").start()
    for number, client in enumerate((server.anyone, server.admin)):
        body = {"api_key": f"key-{number}", "enabled": False}
        client.put("/api/v1/llm-configs/claude", json=body).raise_for_status()
    assert actors(server, domain="models") == ["anonymous", "admin-token"]
