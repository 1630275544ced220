"""The whole data folder on a small real filesystem, which Postgres shares with the log."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.accounts import Bot
from tests.support.commands import Bot as Commanded
from tests.support.disks import disk_incidents, save_until_refused, small_disk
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
