"""botplane's own troubles: what it tells, and when it lets the outside service tell."""

import signal
import time
from datetime import UTC, datetime, timedelta

import pytest

from botplane.consumers.incidents.checks.platform import PlatformCheck
from botplane.consumers.incidents.checks.tables import TablesProbe
from botplane.consumers.incidents.liveness import Liveness
from botplane.core.projecting.database import DatabaseUnavailable
from botplane.core.projecting.views import Views
from botplane.projections.incidents.state import OpenIncidents
from botplane.rules.incidents.incidents import Firing, Resolved
from botplane.runtime.domains import PROJECTIONS
from tests.support.outages import postgres_down
from tests.support.recipients import Chat
from tests.support.replicas import Replica, shared_secrets
from tests.support.server import Server, bot_path, unique
from tests.support.signals import EXAMPLE
from tests.support.waiting import eventually
from tests.support.webhook import Webhook

LAG = 'botplane_projection_lag{projection="heartbeats"}'


@pytest.fixture(scope="module")
def webhook():
    with Webhook() as webhook:
        yield webhook


@pytest.fixture(scope="module")
def deadman():
    with Chat() as deadman:
        yield deadman


@pytest.fixture(scope="module")
def server(tmp_path_factory, webhook, deadman):
    settings = {
        "BOTPLANE_ALERT_URLS": webhook.url,
        "BOTPLANE_ALERT_GROUP_SECONDS": 0,
        "BOTPLANE_DEADMAN_URL": f"http://{deadman.address}/ping-s3cret",
        "BOTPLANE_DEADMAN_SECONDS": 0.1,
        "RETRY_MAX": 0,
    }
    with Server(tmp_path_factory.mktemp("platform"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output
        assert running.holds_in_clear("s3cret") == []


def is_fetched(deadman):
    count = len(deadman.asked)
    return eventually(lambda: len(deadman.asked) > count + 1)


def is_withheld(deadman):
    """For ten of its intervals."""

    def quiet():
        count = len(deadman.asked)
        time.sleep(1)
        return len(deadman.asked) == count

    return eventually(quiet, 30)


def dead_letter(server):
    signal = EXAMPLE | {"source": (source := unique())}
    server.admin.post("/api/v1/signals", json=signal).raise_for_status()
    return source


def platform_incidents(server):
    server.settle()
    return server.get("/api/v1/incidents", kind="platform")["items"]


def test_the_deadman_url_is_not_fetched_while_no_target_takes_alerts(server, webhook, deadman):
    assert is_fetched(deadman)
    webhook.status = 404
    webhook.awaits(dead_letter(server))
    assert is_withheld(deadman)
    assert "No target takes alerts" in server.output
    webhook.status = 200
    tested = server.cli("alerts", "test")
    assert (tested.returncode, tested.stdout.split()[3:5]) == (0, ["1:json", "delivered"])
    assert is_fetched(deadman)


def test_the_deadman_url_is_not_fetched_while_nats_is_away(server, deadman):
    (nats := server.child("nats-server")).send_signal(signal.SIGSTOP)
    try:
        assert is_withheld(deadman)
    finally:
        nats.send_signal(signal.SIGCONT)
    assert is_fetched(deadman)


def test_postgres_away_is_one_incident_and_all_else_goes_on(server, webhook, deadman):
    wire = server.wire()

    def beat(count):
        for number in range(count):
            wire.request(f"botplane.heartbeat.b{number}", {"bot_id": f"b{number}"})

    beat(127)
    eventually(lambda: server.get("/bots")["total"] == 127)
    with postgres_down(server):
        beat(100)
        assert server.metric(LAG) == 100
        assert server.admin.post("/api/v1/alerts/test").json()["results"][0]["delivered"]
        webhook.awaits("Postgres is away: connection refused")
        assert is_fetched(deadman)
    webhook.awaits("Postgres works again")
    (incident,) = platform_incidents(server)
    assert (incident["bot_id"], incident["status"]) == ("", "resolved")


def test_a_stopped_projector_is_told_and_stops_no_other_check(server, webhook, deadman):
    server.admin.put(bot_path("before"))
    newer = {"type": "bot.teleported", "version": 1, "data": {"bot_id": "before"}}
    server.wire("botplane").request("botplane.fleet.bot.before", newer)
    webhook.awaits(dead_letter(server))
    (alert,) = webhook.awaits("projector has stopped")
    assert alert["title"] == "botplane: 1 new incident"
    assert "'bot.teleported' version 1" in alert["message"]
    assert is_withheld(deadman)


def test_an_api_process_knows_the_lag_though_it_started_without_postgres(
    tmp_path, nats_url, database_url
):
    settings = shared_secrets() | {"BOTPLANE_NATS_URL": nats_url}
    away = {"BOTPLANE_DATABASE_URL": "postgresql://botplane@127.0.0.1:9/away"}
    with (
        Replica(tmp_path / "api", "api", **settings, **away) as api,
        Replica(tmp_path / "w", "worker", **settings, BOTPLANE_DATABASE_URL=database_url) as worker,
    ):
        api.launch()
        api.attach(ready=False).beat("first")
        assert LAG not in api.admin.get("/api/v1/metrics").text
        worker.launch()
        worker.attach()
        api.beat("second")
        eventually(lambda: f"{LAG} 0.0" in api.admin.get("/api/v1/metrics").text)
        worker.stop(signal.SIGKILL)
        for _ in range(3):
            api.beat("later")
        assert api.metric(LAG) == 3

        api.settings["BOTPLANE_URL"] = api.url
        del api.settings["BOTPLANE_DATA_DIR"]
        tested = api.cli("alerts", "test", "--json")
        assert (tested.returncode, "".join(tested.stdout.split())) == (1, '{"results":[]}')
        assert "BOTPLANE_ALERT_URLS" in tested.stderr


def at(seconds):
    return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


async def test_a_blip_opens_nothing_and_neither_do_two_with_no_look_between():
    async def probe(now):
        return {"disk": Resolved("Room") if now == at(9) else Firing("", "Full")}

    check = PlatformCheck(probe)
    for second in (0, 4, 8, 9, 10, 14, 18, 60, 65):
        assert await check.findings(OpenIncidents(), at(second)) == {}
    assert await check.findings(OpenIncidents(), at(70)) == {
        ("platform", "disk"): Firing("", "Full")
    }


async def test_projectors_that_stand_still_are_one_trouble_for_each_cause(log, database):
    failures = {}
    probe = TablesProbe(Views(database, log, PROJECTIONS), failures.get)

    async def troubles(second):
        return [f.summary for f in (await probe(at(second))).values() if isinstance(f, Firing)]

    for subject in ("botplane.heartbeat.a", "botplane.job.a"):
        await log.publish(subject, b"{}")
    assert await troubles(0) == await troubles(59) == []
    (stuck,) = await troubles(61)
    assert "heartbeats, jobs" in stuck
    failures |= dict.fromkeys(probe.views.projections, DatabaseUnavailable("No space left"))
    assert await troubles(62) == ["Postgres takes no writes: No space left"]
    failures |= dict.fromkeys(probe.views.projections, KeyError("fold"))
    assert await troubles(63) == [
        "The heartbeats projector has stopped: 'fold'",
        "The jobs projector has stopped: 'fold'",
    ]


def test_a_loop_works_between_turns_and_not_when_one_is_overdue_or_has_failed():
    liveness = Liveness()
    assert not liveness.works
    with liveness.turn(60):
        assert not liveness.works
    with liveness.turn(60):
        assert liveness.works
    with liveness.turn(0):
        assert not liveness.works
    assert liveness.works
    with pytest.raises(KeyError), liveness.turn(60):
        raise KeyError
    assert not liveness.works
