"""The reserve, on a small real filesystem under the log. tests/stress has Postgres on it too."""

import pytest

from tests.support.accounts import Bot
from tests.support.commands import Bot as Commanded
from tests.support.disks import disk_incidents, save_until_refused, small_disk
from tests.support.jobs import JOB
from tests.support.people import Person, log_in
from tests.support.signals import EXAMPLE
from tests.support.waiting import eventually
from tests.support.webhook import Webhook


@pytest.fixture
def webhook():
    with Webhook() as webhook:
        yield webhook


def refusal_over_nats(wire):
    return (wire.request("botplane.job.late", JOB) or {}).get("error", {}).get("code")


def test_a_bot_fills_the_disk_up_to_the_reserve_and_what_must_go_on_does(
    new_server, webhook, database_url
):
    alerts = {"BOTPLANE_ALERT_URLS": webhook.url, "BOTPLANE_ALERT_GROUP_SECONDS": 0}
    server = new_server(BOTPLANE_DATABASE_URL=database_url, **alerts)
    with small_disk(server.data / "log", 32) as disk, server:
        server.start()
        bot, person, key = Bot(server), Person(server, "admin"), {"X-Idempotency-Key": "first"}
        first = server.admin.post("/api/v1/signals", json=EXAMPLE, headers=key)
        disk.fill(leaving=disk.free - 10_000_000)

        refusal, taken = save_until_refused(bot)
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (507, "5")
        assert refusal.json()["code"] == "INSUFFICIENT_STORAGE"
        assert disk.reserve < disk.free < 2 * disk.reserve
        report = server.ingest.put("/api/v1/jobs/late", json=JOB)
        assert (report.status_code, set(report.json())) == (507, {"detail"})
        signal = server.admin.post("/api/v1/signals", json=EXAMPLE)
        assert (signal.status_code, signal.json()["error"]["code"]) == (507, "INSUFFICIENT_STORAGE")
        assert server.metric('botplane_storage_refusals_total{reason="full"}') == 3
        agent = server.wire()
        eventually(lambda: refusal_over_nats(agent) == 507)

        assert bot.state() == taken
        assert bot.save(bot.item(taken))["success"]
        assert (
            server.admin.post("/api/v1/signals", json=EXAMPLE, headers=key).json() == first.json()
        )

        webhook.awaits("botplane prune")
        assert server.metric("botplane_storage_full") == 1
        assert server.metric("botplane_storage_reserve_bytes") == disk.reserve
        trader = Commanded(server)
        stop = {"bot_id": trader.id, "command_type": "STOP"}
        sent = log_in(server, person.name).post("/commands", json=stop).json()["command_id"]
        assert trader.pending() == [sent]
        assert trader.ack(sent, "COMPLETED") == 202
        trader.beat(status="CRASHED")
        webhook.awaits(trader.id)

        nats = server.child("nats-server")
        disk.clear()
        assert bot.save(bot.item({"again": True}))["success"]
        webhook.awaits("The disk has room again")
        eventually(lambda: (agent.request("botplane.job.again", JOB) or {}).get("seq"))
        assert len(disk_incidents(server, "resolved")) == 1
        assert server.child("nats-server") == nats
    assert "Traceback" not in server.output
