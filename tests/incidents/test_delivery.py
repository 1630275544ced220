"""Alerts arrive in spite of bad recipients and stops, and a test says whether they would."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.recipients import MailServer
from tests.support.server import Server, unique
from tests.support.waiting import eventually
from tests.support.webhook import Webhook

GONE, BUSY, GOOD = (f"{name}-person@example.com" for name in ("gone", "busy", "good"))


@pytest.fixture(scope="module")
def mail():
    with MailServer() as mail:
        mail.refusals[GONE] = 550
        yield mail


@pytest.fixture(scope="module")
def webhooks():
    with Webhook() as first, Webhook() as second:
        yield first, second


@pytest.fixture(scope="module")
def server(tmp_path_factory, mail, webhooks):
    urls = [*(webhook.url for webhook in webhooks), mail.url(f"to={GONE},{BUSY},{GOOD}")]
    settings = {
        "BOTPLANE_ALERT_URLS": ",".join(urls),
        "BOTPLANE_ALERT_GROUP_SECONDS": 0,
        "BOTPLANE_STALE_AFTER_SECONDS": 1,
    }
    with Server(tmp_path_factory.mktemp("delivery"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output
        assert running.holds_in_clear("hook-s3cret") == running.holds_in_clear("-person") == []


def test_a_test_reports_each_target_and_a_slow_one_delays_no_other(server, webhooks):
    slow, sound = webhooks
    slow.answering.clear()
    with ThreadPoolExecutor() as thread:
        asking = thread.submit(server.cli, "alerts", "test", "--json")
        sound.awaits("This is a test")
        slow.answering.set()
    assert asking.result().returncode == 1
    reason = "The mail server answered 550. Other recipients took it"
    assert json.loads(asking.result().stdout)["results"] == [
        {"target": "1:json", "delivered": True, "reason": None},
        {"target": "2:json", "delivered": True, "reason": None},
        {"target": "3:mailto", "delivered": False, "reason": reason},
    ]


def test_sigterm_finishes_or_repeats_what_is_in_flight_and_doubles_nothing(server, mail, webhooks):
    slow, hung = webhooks
    mail.refusals[BUSY] = 451
    server.beat(first := unique())
    for webhook in webhooks:
        webhook.awaits(first)
    for webhook in webhooks:
        webhook.answering.clear()
    mail.awaits(GOOD, first)
    server.beat(second := unique())
    mail.awaits(GOOD, second)
    for webhook in webhooks:
        webhook.awaits(second)

    began = time.monotonic()
    server.process.terminate()
    eventually(lambda: time.monotonic() > began + 2.5)  # longer than other work gets
    slow.answering.set()
    assert server.process.wait(15) == 0

    hung.answering.set()
    del mail.refusals[BUSY]
    server.start()
    hung.awaits(second, count=2)
    mail.awaits(BUSY, second)
    server.beat(third := unique())
    slow.awaits(third)
    mail.awaits(GOOD, third)
    assert len(slow.about(second)) == 1
    for address in (BUSY, GOOD):
        told = [bot for text in mail.got(address) for bot in (first, second) if bot in text]
        assert told == [first, second]
    assert server.get("/api/v1/log", type="alert.failed", limit=1000)["total"] > 2
    outcomes = server.get("/api/v1/log", domain="incidents", limit=1000)["items"]
    assert "may have arrived" not in json.dumps(outcomes)
