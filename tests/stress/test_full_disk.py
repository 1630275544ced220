"""The whole data folder on a small real filesystem, which Postgres shares with the log."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from botplane import client
from tests.support.accounts import Bot
from tests.support.commands import Bot as Commanded
from tests.support.disks import MIB, disk_incidents, save_until_refused, small_disk
from tests.support.jobs import JOB, jobs_stream
from tests.support.outages import postgres_down
from tests.support.people import Person, log_in
from tests.support.waiting import eventually


@pytest.fixture
def server(new_server):
    return new_server()


@pytest.fixture
def disk(server):
    with small_disk(server.data, 128) as disk, server:
        server.start(cold=True, forked=True)
        yield disk
    assert "No space left" not in server.output
    assert "Traceback" not in server.output


def an_admin_can_stop_a_bot(server, admin):
    trader = Commanded(server)
    stop = {"bot_id": trader.id, "command_type": "STOP"}
    sent = log_in(server, admin.name).post("/commands", json=stop).json()["command_id"]
    assert trader.pending() == [sent]
    assert trader.ack(sent, "COMPLETED") == 202
    return server.bot(trader.id)["bot_id"] == trader.id


def test_fast_writers_and_the_tables_behind_them_leave_the_reserve_whole(server, disk):
    bots, admin = [Bot(server) for _ in range(6)], Person(server, "admin")
    with ThreadPoolExecutor(len(bots)) as threads:
        ends = list(threads.map(lambda bot: save_until_refused(bot, 1_000_000), bots))
    assert {refusal.status_code for refusal, _ in ends} == {507}
    server.settle()
    assert disk.reserve < disk.free < 3 * disk.reserve
    assert [bot.state() for bot in bots] == [taken or {} for _, taken in ends]
    eventually(lambda: disk_incidents(server, "open"))
    assert an_admin_can_stop_a_bot(server, admin)

    disk.fill(leaving=disk.reserve // 2)
    server.stop()
    server.start()
    assert bots[0].post(bots[0].item({"small": True})).status_code == 507
    assert an_admin_can_stop_a_bot(server, admin)
    assert [each["status"] for each in disk_incidents(server, "unresolved")] == ["open"]


def test_room_is_left_for_what_postgres_has_missed(server, disk):
    bot = Bot(server)
    with postgres_down(server):
        refusal, taken = save_until_refused(bot)
        assert refusal.status_code == 507
    server.settle()
    assert disk.free > disk.reserve
    assert bot.state() == taken


def test_a_flood_over_nats_leaves_the_reserve_whole(server, disk):
    wire, admin = server.wire(), Person(server, "admin")
    wide = JOB | dict.fromkeys(("owner", "parent_job_id", "live_phase"), "é" * 256)
    for number in range(3000):
        wire.publish(f"botplane.job.{number}", wide | {"padding": os.urandom(30_000).hex()})
    eventually(lambda: jobs_stream(server.wire("botplane"))["state"]["bytes"] > 2 * MIB)
    server.settle()
    assert disk.free > disk.reserve
    assert an_admin_can_stop_a_bot(server, admin)
    state = jobs_stream(server.wire("botplane"))["state"]
    assert state["messages"] == state["last_seq"]


def test_the_client_delivers_what_waited_once_there_is_room(server, disk):
    owner = Bot(server)
    config = client.Config(
        url=server.url,
        nats_url=server.nats_url(),
        api_key=owner.key["api_key"],
        submit_token=server.secrets["AUTH_TOKEN_SUBMIT"],
    )
    disk.fill(leaving=disk.reserve)
    eventually(lambda: disk_incidents(server, "open"))
    with client.Bot(owner.slug, config=config, over="nats") as bot:
        ticker = next(each for each in bot.tickers() if each.symbol == "AAPL")
        ticker.state["held"] = 5
        job = bot.job("A job", role="backend", chat_id=1)
        receipts = ticker.save(), job.update(state="running")
        with pytest.raises(client.Unavailable, match="507"):
            bot.signal("BTC", "long", price=1, size=1, within=1).result(20)
        assert not any(receipt.done() for receipt in receipts)
        disk.clear()
        assert [receipt.result(30) for receipt in receipts] == [None, None]
    assert owner.state() == {"held": 5}
    eventually(lambda: disk_incidents(server, "resolved"))
