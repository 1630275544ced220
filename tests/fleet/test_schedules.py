"""Schedules and pings, for bots that run now and then."""

import subprocess
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botplane.events.fleet import Schedule
from botplane.projections.fleet.health import Heard
from botplane.projections.fleet.schedules import last_due, next_due
from botplane.projections.fleet.state import BotState
from botplane.rules.fleet.heartbeats import stale_at
from tests.support.bots import AlertingServer
from tests.support.programs import needs
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def cron(expression, timezone="Europe/Berlin"):
    return Schedule(cron=expression, timezone=timezone, grace_seconds=60)


@pytest.mark.parametrize(
    ("expression", "after", "due"),
    [
        # On 29 March 02:00 becomes 03:00, at 01:00 UTC. On 25 October 03:00 becomes 02:00.
        ("0 9 * * *", "2026-03-28 08:00:05", "2026-03-29 07:00"),
        ("0 9 * * *", "2026-10-24 07:00:05", "2026-10-25 08:00"),
        ("30 2 * * *", "2026-03-28 01:30:05", "2026-03-29 01:00"),
        ("30 2 * * *", "2026-10-24 00:30:05", "2026-10-25 00:30"),
        ("30 2 * * *", "2026-10-25 00:30:05", "2026-10-26 01:30"),
        ("30 2 * * *", "2026-10-25 01:10:00", "2026-10-26 01:30"),
        ("30 * * * *", "2026-10-25 00:30:05", "2026-10-25 01:30"),
        ("30 * * * *", "2026-03-29 00:30:05", "2026-03-29 01:30"),
    ],
)
def test_a_daily_run_is_due_once_through_each_change_of_the_clocks(expression, after, due):
    assert next_due(cron(expression), utc(after)) == utc(due)


@given(
    st.sampled_from(
        ["30 2 * * *", "*/20 * * * *", "0,45 1-3 * * *", "15 */2 * * 0", "0 0 2 * * *"]
    ),
    st.sampled_from(["2026-03-29 01:00", "2026-10-25 01:00"]),
    st.integers(-7200, 7200),
    st.sampled_from([0, 0.5]),
)
def test_looking_back_agrees_with_looking_ahead(expression, change, seconds, fraction):
    schedule, until = cron(expression), utc(change) + timedelta(seconds=seconds + fraction)
    due = until - timedelta(days=8)
    while (later := next_due(schedule, due)) <= until:
        due = later
    assert last_due(schedule, until) == due


DAILY = (cron("0 0 * * *", "UTC"), Schedule(every_seconds=86_400, grace_seconds=60))
HOURLY = (cron("0 * * * *", "UTC"), Schedule(every_seconds=3600, grace_seconds=60))


@pytest.mark.parametrize(
    ("schedules", "started", "listening_since", "told_at"),
    [
        (DAILY, False, "2026-01-01 15:00", "2026-01-02 00:01"),
        (DAILY, False, "2026-01-02 00:30", "2026-01-02 00:31"),
        (DAILY, True, "2026-01-01 00:00:30", "2026-01-01 00:01:30"),
        (HOURLY, False, "2026-01-01 02:00", "2026-01-01 03:01"),
    ],
)
def test_after_an_outage_the_next_run_is_waited_for_only_if_it_is_near(
    schedules, started, listening_since, told_at
):
    heard, threshold = Heard(utc("2026-01-01"), "running", started), timedelta(seconds=300)
    for schedule in schedules:
        bot = BotState(seen=True, schedule=schedule, scheduled_at=utc("2025-12-01"))
        assert stale_at(bot, heard, None, threshold, utc(listening_since)) == utc(told_at)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Its token has characters that a URL must encode."""
    settings = {
        "BOTPLANE_STALE_AFTER_SECONDS": 3,
        "BOTPLANE_LOG_LEVEL": "debug",
        "BOTPLANE_INGEST_TOKEN": "s3cretOfPings+a/b=",
    }
    with AlertingServer(tmp_path_factory.mktemp("schedules"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output
        assert "s3cretOfPings" not in running.admin.get("/api/v1/metrics").text
        assert running.holds_in_clear("s3cretOfPings") == []


def scheduled(server, **schedule):
    server.admin.put(bot_path(bot_id := unique())).raise_for_status()
    server.admin.put(bot_path(bot_id, "/schedule"), json=schedule).raise_for_status()
    return bot_id


def ping_url(server, bot_id, token=None):
    token = token or server.secrets["BOTPLANE_INGEST_TOKEN"]
    return f"{server.url}/ping/{quote(token, safe='')}/{bot_id}"


def test_a_schedule_is_set_shown_and_removed(server):
    bot_id = scheduled(server, cron="@daily", timezone="America/New_York")
    path = bot_path(bot_id, "/schedule")
    shown = server.get(path)
    expected = {"cron": "0 0 * * *", "timezone": "America/New_York", "grace_seconds": 60}
    assert shown.items() >= (expected | {"every_seconds": None}).items()
    assert server.admin.put(path, json=shown).json() == shown
    assert server.admin.delete(path).status_code == 204
    assert server.admin.get(path).status_code == server.admin.delete(path).status_code == 404
    unknown = server.admin.put(bot_path("nobody", "/schedule"), json={"every_seconds": 5})
    assert unknown.status_code == 404


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({}, "every_seconds or cron"),
        ({"every_seconds": 5, "cron": "* * * * *"}, "every_seconds or cron"),
        ({"every_seconds": 0}, "every_seconds"),
        ({"every_seconds": 5, "grace_seconds": -1}, "grace_seconds"),
        ({"cron": "* * * * *", "tz": "Europe/Berlin"}, "tz"),
        ({"cron": "61 * * * *"}, "cron"),
        ({"cron": "0 0 30 2 *"}, "cron"),
        ({"cron": "* * * * *", "timezone": "Mars/Olympus"}, "timezone"),
        ({"cron": "* * * * *", "timezone": "../../etc/passwd"}, "timezone"),
        ({"cron": "* * * * *", "timezone": "Europe"}, "timezone"),
    ],
)
def test_a_bad_schedule_is_refused_by_name(server, body, named):
    response = server.admin.put(bot_path("any", "/schedule"), json=body)
    assert (response.status_code, named in response.json()["detail"]) == (422, True)


@pytest.mark.parametrize("schedule", [{"every_seconds": 1}, {"cron": "*/2 * * * * *"}])
def test_one_that_never_reports_is_silent_at_its_first_deadline(server, schedule):
    bot_id = scheduled(server, **schedule, grace_seconds=1.5)
    assert server.get(bot_path(bot_id))["health"] == "never_seen"
    server.webhook.awaits(f"{bot_id} has never reported")
    server.await_health(bot_id, "silent")
    eventually(lambda: server.beat(bot_id) or server.webhook.about(f"{bot_id} is heard from"))


def test_a_schedule_replaces_the_threshold_until_it_is_removed(server):
    server.beat(bot_id := scheduled(server, cron="0 0 29 2 *"))
    server.beat(other := unique())
    server.await_open(other, "stale_bot")
    bot = server.bot(bot_id)
    assert (bot["health"], bot["degraded"], server.incidents(bot_id)) == ("healthy", False, [])
    server.admin.delete(bot_path(bot_id, "/schedule"))
    server.webhook.awaits(f"{bot_id} has sent no heartbeat")


def test_it_is_expected_after_stopped_unless_an_operator_stopped_it(server):
    stopped, finished = unique(), unique()
    schedule = {"every_seconds": 1, "grace_seconds": 1}
    obeys = "bot.on('STOP')(lambda _: bot.stop())\nwith bot: bot.sleep(60)"
    with server.running(stopped, obeys) as process:
        server.await_health(stopped, "healthy")
        server.admin.put(bot_path(stopped, "/schedule"), json=schedule)
        server.admin.post("/commands", json={"bot_id": stopped, "command_type": "STOP"})
        process.wait(20)
    server.beat(finished, status="STOPPED")
    server.admin.put(bot_path(finished, "/schedule"), json=schedule)
    server.await_health(finished, "stopped")
    server.webhook.awaits(f"{finished} has missed its schedule")
    server.await_health(finished, "silent")
    assert (server.bot(stopped)["health"], server.incidents(stopped)) == ("stopped", [])

    server.admin.post("/commands", json={"bot_id": stopped, "command_type": "START"})
    server.webhook.awaits(f"{stopped} has missed its schedule")


@needs("sh", "curl")
def test_a_shell_job_reports_its_exit_status_and_its_output(server):
    url = ping_url(server, bot_id := scheduled(server, every_seconds=3600))
    job = """curl -fsS "$1/start"; said=$(sh -c "$2" 2>&1); curl -fsS --data-raw "$said" "$1/$?" """

    def run(program):
        return subprocess.check_output(
            ["sh", "-c", job, "job", url, program], env={"PATH": "/usr/bin"}
        )

    assert run(f"echo cannot reach https://u:pw@x.test/a?sig=1 or {url}; exit 3") == b"OKOK"
    (alert,) = server.webhook.awaits(f"{bot_id} exited with status 3: cannot reach https://")
    assert "pw" not in alert["message"]
    assert "sig=1" not in alert["message"]
    assert run("echo done") == b"OKOK"
    server.webhook.awaits(f"{bot_id} is no longer failing")
    assert server.await_health(bot_id, "healthy")["message"] == "done"


def test_a_run_that_starts_has_the_grace_to_finish_however_often_it_starts_again(server):
    url = ping_url(server, bot_id := scheduled(server, every_seconds=3600, grace_seconds=1))

    def start_again():
        server.anyone.get(f"{url}/start").raise_for_status()
        return server.webhook.about(f"{bot_id} started a run at")

    eventually(start_again)
    start_again()
    server.flush_detector()
    assert "has not finished" in server.bot(bot_id)["health_detail"]
    assert [each["status"] for each in server.incidents(bot_id)] == ["open"]
    server.anyone.get(url)
    server.await_open(bot_id)
    server.await_health(bot_id, "healthy")


def test_a_start_from_before_the_schedule_takes_no_grace_from_the_next(server):
    url = ping_url(server, bot_id := unique())
    server.anyone.get(f"{url}/start")
    server.flush_watchdog()
    server.admin.put(bot_path(bot_id, "/schedule"), json={"every_seconds": 1, "grace_seconds": 2})
    assert "missed its schedule" in server.await_open(bot_id, "stale_bot")[0]["summary"]
    server.anyone.get(f"{url}/start")
    server.await_health(bot_id, "healthy")


def test_only_a_run_that_goes_well_ends_the_incident_of_one_that_failed(server):
    url = ping_url(server, bot_id := scheduled(server, every_seconds=3600))
    for ending in ("/fail", "/start", "/1", "/start"):
        server.anyone.get(url + ending)
        server.flush_detector()
    assert [each["status"] for each in server.incidents(bot_id)] == ["open"]
    server.anyone.get(url)
    server.await_open(bot_id)


@pytest.mark.parametrize("method", ["GET", "HEAD", "POST"])
@pytest.mark.parametrize(
    ("ending", "health"),
    [("", "healthy"), ("/0/", "healthy"), ("/FAIL", "failing"), ("/255", "failing")],
)
def test_any_method_pings(server, method, ending, health):
    response = server.anyone.request(method, ping_url(server, bot_id := unique()) + ending)
    assert (response.status_code, response.text) == (200, "" if method == "HEAD" else "OK")
    assert server.get(bot_path(bot_id))["health"] == health


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"x" * 3_000_000, "x" * 1024),
        (b"\xffa\0", "\ufffda\ufffd"),
        ("caf\xe9\r\n".encode("utf-16"), "caf\xe9"),
    ],
    ids=["large", "binary", "utf-16"],
)
def test_no_body_costs_the_ping(server, body, message):
    assert server.anyone.post(ping_url(server, bot_id := unique()), content=body).text == "OK"
    assert server.get(bot_path(bot_id))["message"] == message


def test_a_key_pings_for_its_own_bot_and_no_wrong_url_is_logged(server):
    server.admin.put(bot_path(bot_id := unique()))
    key = server.admin.post(bot_path(bot_id, "/keys")).json()["api_key"]
    own = ping_url(server, bot_id, key)
    for url, status in {
        own: 200,
        ping_url(server, "other", key): 403,
        ping_url(server, bot_id, "wrong"): 401,
        ping_url(server, bot_id, server.secrets["ADMIN_TOKEN"]): 401,
        ping_url(server, key, bot_id): 401,
        f"{own}/256": 422,
        f"{own}/fail/now": 404,
        f"{server.url}/ping/{key}": 404,
        f"{server.url}/pnig/{key}/{bot_id}": 404,
        f"{server.url}/{key}": 404,
    }.items():
        assert server.anyone.get(url).status_code == status, url
    assert server.anyone.put(own).status_code == 405
    assert key not in server.output + server.admin.get("/api/v1/metrics").text
    assert server.admin.get(bot_path("other")).status_code == 404
