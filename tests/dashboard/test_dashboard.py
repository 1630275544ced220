"""The dashboard in Chromium. One file, so that one browser and one server do for all of it."""

import asyncio
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import get_args
from urllib.parse import parse_qs, quote, urlsplit

import asyncpg
import pytest
from playwright.sync_api import expect

from botplane.core.projecting.journal import journal_of
from botplane.events.fleet import FLEET
from botplane.events.incidents import Kind
from botplane.projections.commands.tables import Status
from botplane.projections.fleet.answers import Health
from botplane.runtime.domains import STREAMS
from tests.support.browser import Visitor, chromium, needs_chromium
from tests.support.freqtrade import Freqtrade
from tests.support.hosts import Host
from tests.support.jobs import STREAM, job, order
from tests.support.outages import postgres_down
from tests.support.people import PASSWORD, Person, log_in
from tests.support.programs import needs
from tests.support.providers import DECISION
from tests.support.server import Server, bot_path, unique
from tests.support.signals import SignalServer, key_of
from tests.support.sshd import Sshd, needs_sshd
from tests.support.waiting import eventually
from tests.support.webhook import Webhook

pytestmark = needs_chromium

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"
ERROR = f"KeyError: {MARKUP}"
TRACEBACK = f'Traceback (most recent call last):\n  File "bot.py", line 3, in <module>\n{ERROR}'
BOT_THAT_PRINTS_ITS_CONFIG = """\
import json, os, time
for line in json.load(open(os.environ["BOTPLANE_CONFIG"])).get("say", ["Started"]):
    print(line, flush=True)
time.sleep(3600)
"""
BOT_THAT_MAY_OBEY = """\
import sys
from botplane.client import Bot

bot = Bot(sys.argv[1], heartbeat_seconds=1)

@bot.on("STOP")
def stop(command):
    if bot.id == "stubborn":
        raise RuntimeError("An order is open")
    if bot.id == "obedient":
        bot.stop()

with bot:
    bot.sleep(600)
"""
WITHOUT_POLLING = """{
    const start = setTimeout;
    window.setTimeout = (callback, ms) => (ms >= 5000 ? 0 : start(callback, ms));
}"""


class Everything(SignalServer, Host):
    pass


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    home = tmp_path_factory.mktemp("dashboard")
    (home / "bot.py").write_text(BOT_THAT_PRINTS_ITS_CONFIG)
    settings = {
        "BOTPLANE_STALE_AFTER_SECONDS": 2,
        "BOTPLANE_BASELINE_MODEL": "true",
        "BOTPLANE_LOCAL_COMMAND": f"{sys.executable} {home / 'bot.py'}",
        "BOTPLANE_SSH_CHECK_SECONDS": 0.5,
        "BOTPLANE_SYNC_INTERVAL": "2m",
    }
    with Everything(home, **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def signed_in(browser, server):
    with Visitor(browser, server) as visitor:
        yield visitor.sign_in()


@pytest.fixture
def admin(signed_in):
    """Fails a test in which the page reloads, the console complains, or markup takes effect."""
    signed_in.page.evaluate("window.isSameDocument = true")
    yield signed_in
    assert signed_in.take_complaints() == []
    assert signed_in.page.evaluate("window.isSameDocument")
    assert signed_in.page.locator("b, img[src=x]").count() == 0


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def row(scope, text):
    return scope.locator("tbody tr:not(.note)", has_text=text)


def note(scope, text):
    """What is written under a row."""
    return row(scope, text).locator("xpath=following-sibling::tr[1][contains(@class, 'note')]")


def panel(page, title):
    return page.get_by_role("region", name=title, exact=True)


def answer(page, confirm, fields=None):
    """Fills in the dialog that is open, and waits for it to take that."""
    dialog = page.get_by_role("dialog").element_handle()
    for label, text in (fields or {}).items():
        page.get_by_role("dialog").get_by_label(label, exact=True).fill(text)
    press(page.get_by_role("dialog"), confirm)
    dialog.wait_for_element_state("hidden")


def refused(visitor, status):
    """The browser itself notes every request that fails."""
    (complaint,) = visitor.take_complaints()
    assert f"status of {status}" in complaint


@contextmanager
def bot_process(server, bot_id):
    token = server.secrets["BOTPLANE_INGEST_TOKEN"]
    environment = server.environment | {"BOTPLANE_URL": server.url, "BOTPLANE_INGEST_TOKEN": token}
    command = [sys.executable, "-c", BOT_THAT_MAY_OBEY, bot_id]
    with subprocess.Popen(command, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def tables_in_use(server, projection):
    """A rebuild cannot be swapped in until the block ends."""
    with ThreadPoolExecutor(1) as thread:  # this thread's event loop is Playwright's
        loop = asyncio.new_event_loop()

        def run(coroutine):
            return thread.submit(loop.run_until_complete, coroutine).result()

        connection = run(asyncpg.connect(server.database_url))
        try:
            run(connection.execute(f"BEGIN; SELECT FROM {projection.schema}.entries"))
            yield
        finally:
            run(connection.close())
            loop.close()


def test_files_come_under_a_strict_policy_and_are_revalidated(server):
    page = server.anyone.get("/")
    policy = page.headers["content-security-policy"]
    for rule in ("default-src 'none'", "frame-ancestors 'none'", "trusted-types 'none'"):
        assert rule in policy
    assert not re.search(r"unsafe|\*|https?:", policy)

    script = server.anyone.get(path := "/dashboard/app/main.js")
    assert script.headers["content-type"].startswith("text/javascript")
    again = server.anyone.get(path, headers={"If-None-Match": script.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")
    for missing in ("app/nothing.js", "%2E%2E/app.py", "app/..%2Findex.html"):
        assert server.anyone.get(f"/dashboard/{missing}").status_code == 404


def test_a_user_signs_in_sees_only_their_instance_and_signs_out(browser, server):
    person, theirs, other = Person(server), server.running(), server.create()
    person.assign(theirs["id"])
    with Visitor(browser, server, viewport={"width": 375, "height": 700}) as visitor:
        page = visitor.page
        page.goto("/")
        expect(page.get_by_role("button", name="Sign in")).to_be_visible()
        assert visitor.take_complaints() == []
        visitor.submit_login(person.name, "not the password")
        expect(page.get_by_role("alert")).to_have_text("Invalid username or password")
        refused(visitor, 401)

        visitor.submit_login(person.name, PASSWORD)
        expect(page.locator("tbody tr")).to_contain_text([theirs["display_name"]])
        expect(page.get_by_label("Main").get_by_role("link")).to_have_text(["Instances", "SSH"])
        expect(page.locator("main")).not_to_contain_text(other["display_name"])
        expect(page.get_by_role("button", name="New instance")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        server.admin.post(f"{theirs['path']}/stop").raise_for_status()
        expect(row(page, theirs["display_name"])).to_contain_text("Stopped")
        expect(visitor.open("users").get_by_role("heading")).to_have_text("No such page")

        page.get_by_role("link", name=person.name).click()
        page.get_by_label("Current password").fill(PASSWORD)
        page.get_by_label("New password").fill("a longer password")
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_contain_text("The password is changed")
        press(page, "Sign out")
        expect(page.get_by_role("button", name="Sign in")).to_be_visible()
        assert visitor.complaints == []

        visitor.submit_login(person.name, "a longer password")
        expect(row(page, theirs["display_name"])).to_be_visible()
        server.admin.delete(person.path).raise_for_status()
        expect(page.get_by_role("button", name="Sign in")).to_be_visible()


def test_a_demo_is_marked_as_simulated(admin, browser, server):
    expect(admin.page.locator(".brand")).to_have_text("botplane")
    with Visitor(browser, server) as visitor:
        visitor.page.route("**/api/v1/about", lambda route: route.fulfill(json={"demo": True}))
        visitor.page.goto("/")
        expect(visitor.page.get_by_text("Simulated")).to_be_visible()
        expect(visitor.sign_in().page.locator("aside").get_by_text("Simulated")).to_be_visible()


def test_the_fleet_changes_live_and_keeps_what_the_operator_is_doing(admin, server):
    tag, page = unique("fleet"), admin.open("bots")
    page.keyboard.press("/")
    page.keyboard.type(tag)
    expect(page.get_by_text("No bot matches.")).to_be_visible()
    server.beat(f"{tag}-b", name=MARKUP, exchange="KRAKEN")
    expect(row(page, tag)).to_contain_text(MARKUP)
    last_seen = server.bot(f"{tag}-b")["last_seen"][:19].replace("T", " ")
    expect(row(page, tag).locator("time")).to_have_attribute("title", f"{last_seen} UTC")

    row(page, tag).get_by_role("checkbox").check()
    server.beat(f"{tag}-a", status="STOPPED")
    expect(row(page, tag)).to_contain_text(["Stopped", "Silent"])
    expect(row(page, MARKUP).get_by_role("checkbox")).to_be_checked()
    expect(row(page, MARKUP).get_by_role("checkbox")).to_be_focused()
    expect(page.get_by_label("Search name or id")).to_have_value(tag)
    press(page, "Bot")
    expect(row(page, tag)).to_contain_text([f"{tag}-b", f"{tag}-a"])

    page.get_by_role("button", name="Stopped").click()
    expect(page.locator("tbody a")).to_have_text([f"{tag}-a"])
    page.locator("tbody a").click()
    expect(page.get_by_role("heading", level=1)).to_have_text(f"{tag}-a")
    page.go_back()
    expect(page.locator("tbody a")).to_have_text([f"{tag}-a"])


def test_the_fleet_is_counted_filtered_and_sorted_by_health(admin, server):
    tag = unique("health")
    server.beat(f"{tag}-dead")
    server.beat(f"{tag}-crashed", status="CRASHED", message=TRACEBACK)
    server.beat(f"{tag}-done", status="STOPPED")
    for name, status in (("fine", "RUNNING"), ("paused", "safe_mode")):
        server.beat(f"{tag}-{name}", status=status)
        schedule = bot_path(f"{tag}-{name}", "/schedule")
        server.admin.put(schedule, json={"every_seconds": 3600}).raise_for_status()
    server.admin.put(bot_path(f"{tag}-new")).raise_for_status()

    page = admin.open(f"bots?q={tag}")
    press(page, "Health")
    labels = [health.replace("_", " ").capitalize() for health in get_args(Health)]
    expect(page.locator("tbody .badge")).to_have_text(labels)
    expect(note(page, "-dead")).to_contain_text("It has sent no heartbeat since")
    expect(note(page, "-crashed")).to_have_text(f"It reported CRASHED: {ERROR}")
    expect(row(page, "-crashed").locator(".badge")).to_have_class("badge bad")

    def tiles_agree():
        counts = server.get("/api/v1/fleet/summary")["by_health"].values()
        wanted = [f"{label} {count}" for label, count in zip(labels, counts, strict=True)]
        return page.locator(".tile").all_text_contents()[1:] == wanted

    eventually(tiles_agree)
    page.get_by_role("button", name="Silent").click()
    expect(page.locator("tbody a")).to_have_text([f"{tag}-dead"])
    page.get_by_role("button", name="All bots").click()
    expect(page.locator("tbody a")).to_have_count(6)


def test_a_crash_is_told_in_full_as_text_and_so_is_a_crash_loop(admin, server):
    server.beat(bot_id := unique(), run_id="first", message="Warming up")
    page = admin.open(f"bots/{bot_id}")
    expect(panel(page, "Message")).to_contain_text("Warming up")
    server.beat(bot_id, run_id="first", status="CRASHED", message=TRACEBACK)
    expect(page.locator(".heading")).to_contain_text("Failing")
    assert panel(page, "Health").locator("pre").inner_text() == TRACEBACK
    expect(panel(page, "Message")).to_have_count(0)
    expect(page.locator(".facts")).to_contain_text("Runfirst")
    expect(row(panel(page, "Timeline"), "bot.failed")).to_contain_text(f"CRASHED: {ERROR}")

    for run_id in ("second", "third"):
        server.beat(bot_id, run_id=run_id)
        server.beat(bot_id, run_id=run_id, status="CRASHED", message=TRACEBACK)
    server.beat(bot_id, run_id="fourth", message="Warming up")
    expect(panel(page, "Message")).to_contain_text("Warming up")
    expect(panel(page, "Health").get_by_role("heading")).to_contain_text("It is in a crash loop")
    assert panel(page, "Health").locator("pre").inner_text() == TRACEBACK
    expect(row(panel(page, "Timeline"), "bot.unstable")).to_contain_text(f"CRASHED: {ERROR}")
    expect(row(panel(page, "Timeline"), "bot.restarted").first).to_contain_text("run: fourth")

    admin.open(f"incidents?bot_id={bot_id}")
    page.get_by_label("Kind").select_option("Crash loop")
    expect(row(page, "Crash loop")).to_contain_text(ERROR)
    options = page.get_by_label("Kind").get_by_role("option")
    assert options.evaluate_all("all => all.map((each) => each.value)") == ["", *get_args(Kind)]


def test_a_schedule_is_set_refused_changed_and_removed(admin, server):
    server.admin.put(bot_path(bot_id := unique())).raise_for_status()
    page, path = admin.open(f"bots/{bot_id}"), bot_path(bot_id, "/schedule")
    press(schedule := panel(page, "Schedule"), "Set schedule")
    answer(page, "Save", {"Interval in seconds": "5400"})
    expect(schedule).to_contain_text("DueEvery 90 minGrace1 min")

    press(schedule, "Change")
    page.get_by_label("Due", exact=True).select_option("cron")
    page.get_by_label("Cron expression", exact=True).fill("30 2 * * *")
    page.get_by_label("Time zone").fill("Berlin")
    press(page, "Save")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("such as Europe/Berlin")
    refused(admin, 422)
    answer(page, "Save", {"Time zone": "Europe/Berlin", "Grace in seconds": "0"})
    expect(schedule).to_contain_text("Due30 2 * * * in Europe/BerlinGrace0 s")
    assert server.get(path)["every_seconds"] is None

    press(schedule, "Remove")
    answer(page, "Remove")
    expect(schedule).to_contain_text("No schedule.")
    assert server.admin.get(path).status_code == 404
    expect(row(panel(page, "Timeline"), "bot.scheduled")).to_contain_text(
        ["Removed", "30 2 * * * in Europe/Berlin", "Every 90 min"]
    )


def test_changes_come_by_the_stream_which_a_hidden_tab_gives_back(admin, browser, server):
    def set_hidden(hidden):
        page.evaluate(
            """value => {
                Object.defineProperty(document, "hidden", { value, configurable: true });
                document.dispatchEvent(new Event("visibilitychange"));
            }""",
            hidden,
        )

    tag = unique()
    with Visitor(browser, server, storage_state=admin.context.storage_state()) as visitor:
        page = visitor.page
        page.add_init_script(WITHOUT_POLLING)
        with page.expect_response(lambda response: "/live" in response.url):
            page.goto(f"/#/bots?q={tag}")
        for number in range(1, 4):  # more than opening the stream alone would fetch
            server.admin.put(bot_path(f"{tag}-{number}")).raise_for_status()
            expect(row(page, tag)).to_have_count(number)
            if number == 1:
                page.get_by_role("button", name="Command 1 matching…").focus()
        expect(page.get_by_role("button", name="Command 3 matching…")).to_be_focused()

        with page.expect_event("requestfailed", lambda request: "/live" in request.url):
            set_hidden(True)
        server.admin.put(bot_path(f"{tag}-4")).raise_for_status()
        with page.expect_response(lambda response: "/live" in response.url):
            set_hidden(False)
        expect(row(page, tag)).to_have_count(4)
        assert visitor.complaints == []


def test_a_bot_with_any_id_has_a_page(admin, server):
    bot_id = f"eu/../{unique()}.1 #?%2F é<b>"
    server.beat(bot_id, timestamp="2020-01-01T00:00:00Z", metadata={"simulated": True, MARKUP: 1})
    page = admin.open(f"bots?q={quote(bot_id)}")
    page.get_by_role("link", name=bot_id).click()
    expect(page.locator(".facts")).to_contain_text(re.compile(r"Clock skew\d+ d behind"))
    expect(page.locator(".heading")).to_contain_text("Simulated")
    expect(panel(page, "Metadata")).to_contain_text(MARKUP)
    expect(panel(page, "Timeline")).to_contain_text("bot.first_seen")

    press(page, "Rename")
    page.get_by_label("Name", exact=True).fill("Half typ")
    server.beat(bot_id, version="2.0", name="From the bot")
    expect(page.locator("h1")).to_have_text("From the bot")
    page.keyboard.type("ed\n")
    expect(page.locator("h1")).to_have_text("Half typed")

    press(page, "Issue key")
    expect(page.get_by_role("dialog")).to_contain_text("not even STOP")
    assert server.get(bot_path(bot_id, "/keys"))["items"] == []
    answer(page, "Issue key")
    client = server.bearer(page.get_by_role("dialog").get_by_role("textbox").input_value())
    assert client.post("/ingest/heartbeat", json={"bot_id": bot_id}).status_code == 202
    page.keyboard.press("Escape")
    press(page, "Revoke")
    answer(page, "Revoke")
    assert client.post("/ingest/heartbeat", json={"bot_id": bot_id}).status_code == 401

    press(page, "Command…")
    page.get_by_label("Command", exact=True).select_option("SET_MODE")
    answer(page, "Send SET_MODE to 1 bot", {"Payload": '{"mode": "PAPER"}'})
    expect(panel(page, "Commands")).to_contain_text("Pending")
    (command,) = server.get("/commands", bot_id=bot_id)["items"]
    assert command["payload"] == {"mode": "PAPER"}
    ack = {"status": "FAILED", "reason": MARKUP}
    server.ingest.post(f"/commands/{command['command_id']}/ack", json=ack).raise_for_status()
    expect(panel(page, "Commands")).to_contain_text(f"Failed{MARKUP}")

    press(page, "Delete")
    answer(page, "Delete")
    expect(page.locator("h1")).to_have_text("Fleet")
    assert server.admin.get(bot_path(bot_id)).status_code == 404


def test_an_id_that_a_browser_would_rewrite_reaches_no_other_bot(admin):
    admin.requests.clear()
    expect(admin.open("bots/.").get_by_role("alert")).to_contain_text("one or two dots")
    assert [url for url in admin.requests if "/api/v1/bots" in url] == []


def test_one_command_goes_to_many_bots_once_each_and_only_after_asking(admin, server):
    tag = unique("many")
    for number in range(52):
        server.beat(f"{tag}-{number:02}", status="STOPPED")
    server.admin.put(bot_path(f"{tag}-other")).raise_for_status()
    page = admin.open(listed := f"bots?q={tag}&health=stopped")

    def recipients(command_type):
        server.settle()
        sent = server.get("/commands", limit=1000)["items"]
        return sorted(c["bot_id"] for c in sent if c["command_type"] == command_type)

    page.get_by_label(f"Select {tag}-00").check()
    press(page, "Next")
    page.get_by_label(f"Select {tag}-51").check()
    press(page, "Command 2 selected…")
    page.get_by_label("Command", exact=True).select_option("FLATTEN")
    assert recipients("FLATTEN") == []
    answer(page, "Send FLATTEN to 2 bots")
    assert recipients("FLATTEN") == [f"{tag}-00", f"{tag}-51"]
    expect(panel(page, "Progress")).to_contain_text("0 of 2 bots obeyed")
    (command,) = server.get("/commands", bot_id=f"{tag}-00")["items"]
    ack = {"status": "COMPLETED"}
    server.ingest.post(f"/commands/{command['command_id']}/ack", json=ack).raise_for_status()
    expect(panel(page, "Progress")).to_contain_text("1 of 2 bots obeyed")
    expect(row(panel(page, "Not seen to obey"), tag)).to_have_text([f"{tag}-51Awaited"])

    def lose_the_answer(route):
        route.fetch()
        route.abort()

    admin.open(listed)
    admin.requests.clear()
    press(page, "Command 52 matching…")
    page.get_by_label("Command", exact=True).select_option("SAFE_MODE")
    page.route("**/commands", lose_the_answer, times=1)
    press(page, "Send SAFE_MODE to 52 bots")
    expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text("may or may not")
    answer(page, "Send SAFE_MODE to 52 bots")
    assert recipients("SAFE_MODE") == [f"{tag}-{number:02}" for number in range(52)]
    assert sum(url.endswith("/commands") for url in admin.requests) == 2
    (lost,) = admin.take_complaints()
    assert "ERR_FAILED" in lost

    admin.open(f"commands?bot_id={tag}-51")
    expect(page.locator("tbody tr")).to_contain_text(["SAFE_MODE", "FLATTEN"])
    offered = page.get_by_role("option").evaluate_all("all => all.map((each) => each.value)")
    assert set(offered) == {"", *get_args(Status)}


@pytest.fixture(scope="module")
def webhooks():
    with Webhook() as good, Webhook() as bad:
        bad.status = 500
        yield good, bad


@pytest.fixture(scope="module")
def operator(browser, tmp_path_factory, webhooks):
    """On a server with alert targets, whose whole fleet may be stopped."""
    settings = {
        "BOTPLANE_ALERT_URLS": ",".join(webhook.url for webhook in webhooks),
        "BOTPLANE_ALERT_GROUP_SECONDS": 0.1,
        "BOTPLANE_STOP_GRACE_SECONDS": 3,
    }
    with (
        Server(tmp_path_factory.mktemp("operated"), **settings) as server,
        Visitor(browser, server.start()) as visitor,
    ):
        yield visitor.sign_in()


def test_each_alert_target_is_tested(admin, operator, webhooks):
    press(admin.open("incidents"), "Test alerts")
    expect(admin.page.get_by_role("dialog")).to_contain_text("No target is configured")

    good, bad = webhooks
    bad.answering.clear()
    press(page := operator.open("incidents"), "Test alerts")
    expect(dialog := page.get_by_role("dialog")).to_contain_text("Sending a message")
    assert good.awaits("This is a test")
    bad.answering.set()
    expect(row(dialog, "1:json")).to_contain_text("Delivered")
    expect(row(dialog, "2:json")).to_contain_text(re.compile("Failed.*500"))
    assert operator.take_complaints() == []


def test_stop_all_works_without_postgres_and_names_who_did_not_obey(operator, webhooks):
    server, page = operator.server, operator.open("bots")
    server.beat("resting", status="STOPPED")
    with (
        bot_process(server, "obedient") as obedient,
        bot_process(server, "stubborn") as stubborn,
        bot_process(server, "pretender") as pretender,
    ):
        expect(page.get_by_role("button", name="Healthy 3")).to_be_visible()
        press(page, "Stop all…")
        expect(dialog := page.get_by_role("dialog")).to_contain_text("STOP goes to 3 bots")
        page.keyboard.type("yes\n")
        expect(dialog.get_by_role("alert")).to_contain_text("Nothing was sent")
        assert not any(url.endswith("/commands") for url in operator.requests)

        with postgres_down(server):
            page.reload()
            press(page, "Stop all…")
            expect(dialog).to_contain_text("cannot be counted now")
            answer(page, "Stop all", {"Type STOP to confirm": "stop"})
            expect(row(page, "Did not obey").locator("a")).to_have_text(["pretender", "stubborn"])
            expect(note(page, "pretender")).to_contain_text("still running")
            expect(note(page, "stubborn")).to_contain_text("An order is open")
            expect(panel(page, "Progress")).to_contain_text("1 of 3 bots obeyed")
            expect(panel(page, "Progress")).to_contain_text("Skipped as stopped: 1")
            assert (obedient.wait(30), stubborn.poll(), pretender.poll()) == (0, None, None)
            assert webhooks[0].awaits("Postgres")

        operator.open("incidents?status=all")
        expect(row(page, "Platform")).to_contain_text("Postgres")
        expect(row(page, "Platform").get_by_role("link")).to_have_count(0)
        press(row(page, "stubborn"), "Acknowledge and resolve")
        expect(row(page, "stubborn").locator(".badge")).to_have_text("Resolved")
    assert all("status of 503" in each for each in operator.take_complaints())


def test_a_command_that_cannot_be_delivered_says_why_on_itself_and_on_the_bot(admin, server):
    server.beat(bot_id := unique())
    server.admin.post(bot_path(bot_id, "/keys")).raise_for_status()
    command = {"bot_id": bot_id, "command_type": "CANCEL_ALL"}
    command_id = server.admin.post("/commands", json=command).json()["command_id"]
    server.ingest.get(f"/instances/{bot_id}/commands/pending").raise_for_status()
    on_bot = eventually(lambda: server.bot(bot_id)["delivery_problem"])
    on_command = eventually(lambda: server.get(f"/commands/{command_id}")["delivery_problem"])

    page = admin.open(f"bots/{bot_id}")
    expect(page.get_by_role("alert")).to_have_text(on_bot)
    expect(note(panel(page, "Commands"), "CANCEL_ALL")).to_contain_text(on_command)
    expect(note(admin.open(f"commands?bot_id={bot_id}"), "CANCEL_ALL")).to_contain_text(on_command)


def test_a_larger_fleet_costs_the_browser_no_more(admin, server):
    tag, wire = unique("crowd"), server.wire()

    def heartbeats(bots, rounds):
        for number in [*range(bots)] * rounds:
            body = {"bot_id": f"{tag}-{number}", "status": "STOPPED"}
            wire.publish(f"botplane.heartbeat.{tag}-{number}", body)
        wire.flush()
        expect(page.locator(".pager")).to_contain_text(f"1\N{EN DASH}50 of {bots}")
        return page.locator("main *").count()

    admin.requests.clear()
    page = admin.open(f"bots?q={tag}")
    began = page.evaluate("performance.now()")
    assert heartbeats(bots=60, rounds=1) == heartbeats(bots=500, rounds=3)
    page.evaluate("scrollTo(0, 400)")
    heartbeats(bots=501, rounds=1)
    assert page.evaluate("scrollY") == 400

    seconds = (page.evaluate("performance.now()") - began) / 1000
    asked = [urlsplit(url) for url in admin.requests]
    assert (
        sum(url.path == "/api/v1/bots" for url in asked) <= 3 + seconds
    )  # a second's rest after each
    followed = [parse_qs(url.query)["domain"] for url in asked if url.path == "/api/v1/live"]
    assert followed == [["fleet,incidents,instances"]]


def test_an_incident_is_counted_acknowledged_muted_and_resolved(admin, server):
    bot_id = unique("quiet")
    page = admin.open(f"incidents?bot_id={bot_id}")
    expect(page.get_by_text("No unresolved incidents.")).to_be_visible()
    server.beat(bot_id)
    expect(row(page, bot_id)).to_contain_text("Open")
    count = page.get_by_label("Main").locator(".count")
    unresolved = server.get("/api/v1/incidents", status="unresolved")["total"]
    expect(count).to_have_text(str(unresolved))

    press(page, "Acknowledge")
    expect(row(page, bot_id)).to_contain_text("acknowledged by admin")
    press(page, "Mute")
    answer(page, "Mute")
    assert server.get(bot_path(bot_id, "/mute"))["until"]
    press(page, "Unmute")
    expect(page.get_by_role("button", name="Mute", exact=True)).to_be_visible()
    assert not server.get(bot_path(bot_id, "/mute"))["muted"]
    server.beat(bot_id, status="STOPPED")
    expect(page.get_by_text("No unresolved incidents.")).to_be_visible()


def test_a_model_is_set_up_and_its_decision_stands_beside_another(admin, server):
    page = admin.open("models")
    press(model := panel(page, "deepseek"), "Set up")
    answer(page, "Save", {"API key": key_of("deepseek")})
    expect(model).to_contain_text("****sk12")
    press(model, "Edit")
    answer(page, "Save", {"Model id": "deepseek-next"})
    press(model, "Test")
    expect(model).to_contain_text("Passed")
    assert (server.providers.calls[-1].key, server.providers.calls[-1].model) == (
        key_of("deepseek"),
        "deepseek-next",
    )

    admin.open(f"signals?source={quote(MARKUP)}")
    expect(page.get_by_text("No signals.")).to_be_visible()
    with server.holding("deepseek", then=DECISION | {"reasons": [MARKUP]}):
        server.submit(source=MARKUP)
        row(page, MARKUP).get_by_role("link").click()
        expect(page.get_by_role("article")).to_contain_text(["baseline"])
    expect(page.get_by_role("article")).to_contain_text(
        ["baseline", f"ATR \N{MULTIPLICATION SIGN} 2{MARKUP}"]
    )
    stages = ["Stored", "Market data", "baseline decided", "deepseek decided", "Published"]
    expect(panel(page, "Stages").get_by_role("listitem")).to_contain_text(stages)
    quick, slow = (bar.bounding_box() for bar in page.locator(".stages .bar").all()[2:4])
    assert quick["x"] == slow["x"]
    assert quick["width"] < slow["width"]
    press(page.get_by_role("article", name="deepseek"), "Prompt")
    expect(page.get_by_role("dialog")).to_contain_text("entry_price")

    admin.open("models")
    press(model, "Disable")
    expect(model).to_contain_text("Disabled")


def test_dead_letters_are_retried_and_resolved(admin, server):
    server.enable("deepseek")
    server.providers.behave("deepseek", "unauthorized")
    page = admin.open("dead-letters")
    expect(page.get_by_text("No dead letters.")).to_be_visible()
    retried, hopeless = server.submit(), server.submit(symbol="NOCOIN")
    expect(page.locator("tbody tr")).to_have_count(2)

    server.providers.reset()
    press(row(page, "deepseek"), "Retry")
    press(row(page, "UNKNOWN_SYMBOL"), "Resolve")
    answer(page, "Resolve", {"Note": MARKUP})
    expect(page.get_by_text("No dead letters.")).to_be_visible()
    assert "deepseek" in [decision["model"] for decision in server.event(retried)["decisions"]]
    assert server.letters(hopeless)[0]["resolved_at"]
    page.get_by_label("State").select_option("Resolved")
    press(page, "UNKNOWN_SYMBOL")
    expect(page.get_by_role("dialog")).to_contain_text(MARKUP)


def test_an_instance_is_created_configured_followed_stopped_and_deleted(admin, server):
    page = admin.open("instances")
    press(page, "New instance")
    answer(page, "Create", {"Name": MARKUP})
    expect(page.locator(".heading")).to_contain_text(f"{MARKUP}Running")
    expect(output := page.get_by_role("log")).to_contain_text("Started")
    path = f"/api/v1/instances/{page.url.rpartition('/')[2]}"

    page.get_by_role("link", name="Config").click()
    page.get_by_label("Config").fill("{")
    press(page, "Save")
    expect(page.get_by_role("status")).to_contain_text("is not valid JSON")
    refused(admin, 400)
    press(page.locator(".toast.bad"), "Dismiss")
    page.get_by_label("Config").fill(config := json.dumps({"say": [*range(200), MARKUP]}))
    press(page, "Save")
    expect(page.get_by_role("status")).to_contain_text("The instance restarts")
    assert server.get(f"{path}/config") == {"config": config}

    page.get_by_role("link", name="Logs").click()
    expect(output.get_by_text(MARKUP)).to_be_in_viewport()
    output.evaluate("element => element.scrollTop = 100")
    expect(page.get_by_role("button", name="Follow")).to_be_visible()
    server.admin.put(f"{path}/config", json={"config": '{"say": ["Anew"]}'}).raise_for_status()
    expect(output).to_contain_text("Anew")
    assert output.evaluate("element => element.scrollTop") == 100

    press(page, "Stop")
    answer(page, "Stop")
    expect(page.locator(".heading")).to_contain_text("Stopped")
    press(page, "Start")
    expect(page.locator(".heading")).to_contain_text("Running")
    press(page, "Delete")
    answer(page, "Delete")
    expect(page.locator("h1")).to_have_text("Instances")
    assert server.admin.get(path).status_code == 404


@needs_sshd
def test_ssh_is_aimed_tested_charted_and_audited(admin, server, tmp_path):
    instance = server.running()
    page = admin.open(f"instances/{instance['id']}/ssh")
    with Sshd(tmp_path) as sshd:
        press(page, "Target")
        press(page, "Save")
        expect(page.locator("input:invalid")).to_be_focused()
        answer(page, "Save", {name.title(): str(value) for name, value in sshd.target.items()})
        sshd.install(page.get_by_label("Public key").input_value())
        press(page, "Close")
        press(page, "Test")
        expect(page.get_by_role("status")).to_contain_text("SSH works")
        expect(panel(page, "Connection")).to_contain_text("StateConnected")

        admin.open("ssh")
        expect(panel(page, "Connections by uptime")).to_contain_text("1< 1h")
        expect(panel(page, "Checks passed, worst first")).to_contain_text(instance["display_name"])
        page.get_by_role("link", name="Audit").click()
        page.get_by_label("Username").fill("admin")
        expect(row(page, instance["name"]).first).to_contain_text("admin127.0.0.1")

        admin.open(f"instances/{instance['id']}/ssh")
        press(page, "Remove target")
        answer(page, "Remove target")
        expect(panel(page, "Connection")).to_contain_text("StateDisconnected")
        server.admin.delete(instance["path"]).raise_for_status()


def test_the_job_view_follows_its_stream_and_does_without_if_it_must(admin, server):
    page = admin.open("jobs")
    expect(page.get_by_text("No active orders.")).to_be_visible()
    expect(panel(page, "Slots")).to_be_visible()
    order_id = order(server, 1, title=MARKUP)
    job_id = job(server, 1, title="Backtest", parent_job_id=order_id)
    job(server, 1, "queued", title=MARKUP)
    expect(page.get_by_role("article")).to_contain_text(
        re.compile(f"Backtest.*Next: {re.escape(MARKUP)}")
    )
    expect(row(page, MARKUP)).to_contain_text("1 running")
    assert not any("snapshot" in url for url in admin.requests)

    admin.open("account")
    eventually(lambda: server.metric("botplane_open_streams") == 1)
    with server.admin.stream("GET", STREAM), server.admin.stream("GET", STREAM):
        admin.open("jobs")
        job(server, 1, "done", job_id, parent_job_id=order_id)
        expect(row(page, MARKUP)).to_contain_text("1 done")
        page.route("**/snapshot", lambda route: route.fulfill(status=429, json={"detail": "Slow"}))
        expect(page.get_by_role("alert")).to_have_text("Slow")
        page.unroute("**/snapshot")
        page.route("**/snapshot", lambda route: route.fulfill(json={}))
        expect(page.get_by_role("alert")).to_contain_text("This view cannot be shown")
        admin.open("account")
        page.unroute("**/snapshot")
    (thrown,) = {each for each in admin.take_complaints() if "status of 429" not in each}
    assert "TypeError" in thrown


def test_a_user_is_added_assigned_promoted_and_removed(admin, server):
    instance, page = server.create(), admin.open("users")
    press(page, "New user")
    answer(page, "Add", {"Username": MARKUP, "Password": PASSWORD})
    press(row(page, MARKUP), "Instances")
    page.get_by_label(instance["display_name"]).check()
    answer(page, "Save")
    client = log_in(server, MARKUP)
    assert [each["id"] for each in client.get("/api/v1/instances").json()] == [instance["id"]]
    press(row(page, MARKUP), "Role")
    page.get_by_role("combobox").select_option("admin")
    answer(page, "Save")
    assert client.get("/bots").status_code == 200
    press(row(page, MARKUP), "Remove")
    answer(page, "Remove")
    expect(row(page, MARKUP)).to_have_count(0)


def test_settings_are_saved_and_a_bot_subscribes_to_an_account(admin, server):
    page = admin.open("settings")
    page.get_by_label("CPU limit").fill("3000m")
    server.admin.put("/api/v1/settings", json={"default_cpu_request": "250m"}).raise_for_status()
    expect(page.get_by_label("CPU request")).to_have_value("250m")
    press(page, "Save defaults")
    expect(page.get_by_role("status")).to_contain_text("Saved the defaults")
    assert server.get("/api/v1/settings")["default_cpu_limit"] == "3000m"
    server.admin.put("/api/v1/settings", json={"default_cpu_limit": "4000m"}).raise_for_status()
    expect(page.get_by_label("CPU limit")).to_have_value("4000m")
    press(row(page, "Brave"), "Set")
    answer(page, "Save", {"Key": "brave-key-1234"})
    expect(row(page, "Brave")).to_contain_text("****1234")

    press(page, "Add account")
    account = {"Broker": "tradier", "Account number": "42", "Owner's email": "a@example.com"}
    answer(page, "Save", account | {"Access token": "a token"})
    server.admin.put(bot_path(bot_id := unique())).raise_for_status()
    admin.open(f"bots/{bot_id}")
    press(page, "Subscribe")
    answer(page, "Save", {"Tickers": '{"AAPL": {"quantity": 10}}'})
    expect(row(panel(page, "Subscriptions"), "tradier 42")).to_contain_text(
        "AAPL \N{MULTIPLICATION SIGN} 10"
    )


def test_the_log_is_browsed_and_a_projection_rebuilt(admin, server):
    bot_id = unique()
    page = admin.open(f"log?bot_id={bot_id}")
    domains = sorted(stream.domain for stream in STREAMS if not stream.internal)
    expect(page.get_by_role("option")).to_have_text(["Any domain", *domains])
    server.admin.put(bot_path(bot_id), json={"name": MARKUP}).raise_for_status()
    press(page, "bot.registered")
    expect(page.get_by_role("dialog")).to_contain_text(MARKUP)
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="bot.registered")).to_be_focused()
    expect(row(page, "bot.registered")).to_contain_text("admin-token")
    page.get_by_label("Actor").fill("nobody")
    expect(page.get_by_text("No events.")).to_be_visible()

    server.wire().request("botplane.heartbeat.<b>", b"not JSON")
    page.get_by_role("link", name="Rejected").click()
    expect(row(page, "botplane.heartbeat.<b>")).to_contain_text("JSON")

    page.get_by_role("link", name="Projections").click()
    press(journal := row(page, "fleet_journal"), "Verify")
    expect(page.get_by_role("status")).to_contain_text("fleet_journal agrees with the log")
    with tables_in_use(server, journal_of(FLEET)):
        press(journal, "Rebuild")
        answer(page, "Rebuild")
        expect(journal).to_contain_text(re.compile(r"Rebuilding, [\d.]+%"))
    expect(journal).to_contain_text("Up to date")


def test_it_says_when_it_is_disconnected_and_recovers_by_itself(admin, server):
    page = admin.open(f"bots?q={(bot_id := unique())}")
    expect(page.get_by_text("No bot matches.")).to_be_visible()
    expect(page.locator(".connection")).to_have_text("Connected")
    server.stop()
    expect(page.get_by_role("alert")).to_contain_text("Disconnected")
    server.start().beat(bot_id)
    expect(row(page, bot_id)).to_be_visible()
    expect(page.locator(".connection")).to_have_text("Connected")
    expect(page.get_by_role("alert")).to_have_count(0)
    assert all("Failed to load resource" in each for each in admin.take_complaints())


def add_bot(admin, way, bot_id, address=None, signals=False):
    """Gives the texts to paste, by their labels."""
    press(page := admin.open("bots"), "Add a bot")
    page.get_by_label("Id", exact=True).fill(bot_id)
    page.get_by_label("How it connects").select_option(way)
    if address:
        page.locator("[name=address]").fill(address)
    if signals:
        page.get_by_label("It also submits signals").check()
    press(page, "Issue its key")
    expect(page.locator("main")).to_contain_text("Waiting for its first")
    assert all("404" in complaint for complaint in admin.take_complaints())  # the id was free
    texts = page.locator("label", has=page.locator("textarea")).all()
    return {t.locator("span").inner_text(): t.locator("textarea").input_value() for t in texts}


@contextmanager
def pasted(folder, script):
    """In a shell that has botplane on its path, and none of its tokens."""
    environment = {name: os.environ[name] for name in ("PYTHONPATH", "HOME") if name in os.environ}
    environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    how = {"env": environment, "cwd": folder, "start_new_session": True}
    with subprocess.Popen(["bash", "-ec", script], **how) as shell:
        try:
            yield shell
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)


@needs("bash", "curl")
@pytest.mark.parametrize(
    ("way", "scopes"),
    [
        ("python", ["heartbeat", "commands", "data", "signals"]),
        ("run", ["heartbeat", "commands"]),
        ("http", ["heartbeat", "commands", "data"]),
        ("ping", ["heartbeat"]),
    ],
)
def test_what_add_a_bot_gives_to_paste_brings_its_first_heartbeat(
    admin, server, tmp_path, way, scopes
):
    bot_id = unique("-it's $HOME/eu.1 é")
    texts = add_bot(admin, way, bot_id, signals="signals" in scopes)
    (tmp_path / "bot.py").write_text(texts.get("bot.py", "import time; time.sleep(60)"))
    with pasted(tmp_path, texts["Shell"] + "\npython bot.py" * (way == "python")) as shell:
        expect(admin.page.locator("main")).to_contain_text("Its first heartbeat has arrived")
        if way in ("python", "run"):
            server.admin.post("/commands", json={"bot_id": bot_id, "command_type": "STOP"})
        assert shell.wait(30) in ((128 + signal.SIGTERM, -signal.SIGTERM) if way == "run" else (0,))
    admin.page.get_by_role("link", name=bot_id).click()
    expect(panel(admin.page, "Keys").locator(".chip")).to_have_text(scopes)


@needs("bash")
def test_what_add_a_bot_gives_to_paste_connects_a_freqtrade(admin, server, tmp_path):
    with Freqtrade() as freqtrade:
        login = {"username": freqtrade.username, "password": freqtrade.password}
        (tmp_path / "user_data").mkdir()
        (tmp_path / "user_data/config.json").write_text(json.dumps({"api_server": login}))
        texts = add_bot(admin, "freqtrade", bot_id := unique(), freqtrade.url)
        with pasted(tmp_path, texts["Shell"]):
            expect(admin.page.locator("main")).to_contain_text("Its first heartbeat has arrived")
            assert server.bot(bot_id)["runtime_mode"] == "PAPER"


@needs("bash", "node", "npm")
def test_what_add_a_bot_gives_to_paste_logs_in_to_nats(admin, server, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "examples/node/package.json", tmp_path)
    install = ["npm", "install", "--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline"]
    subprocess.run(install, cwd=tmp_path, check=True, timeout=120)
    address = f"nats://{server.nats_url().rpartition('@')[2]}"
    texts = add_bot(admin, "nats", unique("it's eu/mm.1"), address)
    (tmp_path / "bot.mjs").write_text(texts["bot.mjs"])
    with pasted(tmp_path, texts["Shell"] + "\nnode bot.mjs"):
        expect(admin.page.locator("main")).to_contain_text("Its first heartbeat has arrived")


def test_add_a_bot_waits_for_the_first_signal_of_a_webhook(admin, server):
    texts = add_bot(admin, "webhook", bot_id := unique())
    filled = {
        "ticker": "BTCUSDT",
        "strategy.order.action": "sell",
        "strategy.market_position": "flat",
        "strategy.order.price": "42000.5",
        "strategy.order.contracts": "0.1",
        "timenow": "2026-02-14T08:35:00Z",
    }
    message = re.sub("{{(.*?)}}", lambda found: filled[found[1]], texts["Message"])
    assert server.anyone.post(texts["Webhook URL"], content=message).status_code == 201
    expect(admin.page.locator("main")).to_contain_text("Its first signal has arrived")
    assert [key["scopes"] for key in server.get(bot_path(bot_id, "/keys"))["items"]] == [
        ["signals"]
    ]


def test_add_a_bot_leaves_a_running_bot_its_commands(admin, server):
    server.beat(bot_id := unique())
    (page := admin.open("add-bot")).get_by_label("Id", exact=True).fill(bot_id)
    press(page, "Issue its key")
    expect(page.locator(".toast.bad")).to_contain_text("already in the fleet")
    press(page.locator(".toast.bad"), "Dismiss")
    assert server.get(bot_path(bot_id, "/keys"))["items"] == []


def test_an_instance_is_granted_signals_on_its_bots_page(admin, server):
    instance = server.running()
    press(page := admin.open(f"bots/{instance['name']}"), "Instance's scopes…")
    page.get_by_label("signals:").check()
    answer(page, "Save")
    scopes = ["heartbeat", "commands", "data", "signals"]
    expect(panel(page, "Keys").locator(".chip")).to_have_text(scopes)
    server.admin.delete(instance["path"]).raise_for_status()
