"""Incidents and alerts, from a real server to a webhook."""

import signal

import pytest

from tests.support.server import Server, bot_path, unique
from tests.support.signals import EXAMPLE
from tests.support.waiting import eventually
from tests.support.webhook import Webhook


@pytest.fixture(scope="module")
def webhooks():
    with Webhook() as first, Webhook() as second:
        yield first, second


@pytest.fixture
def webhook(webhooks):
    return webhooks[1]


@pytest.fixture(scope="module")
def server(tmp_path_factory, webhooks):
    settings = {
        "BOTPLANE_ALERT_URLS": ", ".join(webhook.url for webhook in webhooks),
        "BOTPLANE_ALERT_GROUP_SECONDS": 1,
        "BOTPLANE_STALE_AFTER_SECONDS": 2,
        "BOTPLANE_LOCAL_COMMAND": "sh -c 'exit 3'",
        "RETRY_MAX": 0,
    }
    with Server(tmp_path_factory.mktemp("alerts"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output
        assert running.holds_in_clear("hook-s3cret") == []


def incident_of(server, bot_id, status="open"):
    def only():
        (incident,) = server.get("/api/v1/incidents", bot_id=bot_id)["items"] or [None]
        return incident and incident["status"] == status and incident

    return eventually(only, 40)


def witness(server, webhook):
    """An alert about another bot shows that whatever was due before has been sent."""
    server.beat(bot_id := unique("witness"))
    webhook.awaits(bot_id)


def test_a_quiet_bot_is_told_of_and_so_is_its_return_and_a_stopped_one_is_not(server, webhook):
    server.beat(stopped := unique(), status="STOPPED")
    server.beat(bot_id := unique())
    (alert,) = webhook.awaits(f"{bot_id} has sent no heartbeat since")
    assert (alert["type"], alert["title"]) == ("failure", "botplane: 1 new incident")
    assert alert["message"].endswith(server.url)

    incident = incident_of(server, bot_id)
    acked = server.admin.post(f"/api/v1/incidents/{incident['id']}/ack").json()
    assert (acked["status"], acked["acknowledged_by"]) == ("acknowledged", "admin-token")
    assert server.get("/api/v1/incidents", bot_id=bot_id, status="unresolved")["items"] == [acked]
    assert server.admin.post("/api/v1/incidents/99999/ack").status_code == 404

    eventually(lambda: server.beat(bot_id) or webhook.about(f"{bot_id} is heard from again"))
    server.beat(bot_id, status="STOPPED")
    assert incident_of(server, bot_id, "resolved")["resolved_at"]
    assert server.get("/api/v1/incidents", bot_id=stopped)["total"] == 0
    assert webhook.about(stopped) == []


def test_two_hundred_bots_going_quiet_together_give_one_message(server, webhook):
    wire, herd = server.wire(), unique("herd")
    for number in range(200):
        wire.publish(f"botplane.heartbeat.{herd}-{number}", {"bot_id": f"{herd}-{number}"})
    webhook.awaits(herd)
    witness(server, webhook)
    (alert,) = webhook.about(herd)
    assert alert["title"] == "botplane: 200 new incidents"
    assert "and 185 more" in alert["message"]


def test_a_muted_bot_has_its_incident_but_no_alert_until_it_is_unmuted(server, webhook):
    server.admin.put(bot_path(bot_id := unique()))
    muted = server.admin.post(bot_path(bot_id, "/mute")).json()
    assert muted == server.get(bot_path(bot_id, "/mute"))
    assert muted == {"bot_id": bot_id, "muted": True, "until": None}
    server.beat(bot_id)
    assert incident_of(server, bot_id)["muted"]
    witness(server, webhook)
    assert webhook.about(bot_id) == []
    assert not server.admin.post(bot_path(bot_id, "/unmute")).json()["muted"]
    webhook.awaits(bot_id)

    assert server.admin.post(bot_path(bot_id, "/mute"), json={"seconds": 0.2}).json()["until"]
    eventually(lambda: not server.get(bot_path(bot_id, "/mute"))["muted"])
    assert server.admin.post(bot_path("nobody", "/mute")).status_code == 404


def test_like_dead_letters_are_one_incident_until_all_are_resolved(server, webhook):
    def dead_letter():
        event_id = server.admin.post("/api/v1/signals", json=signal).json()["event_id"]
        return eventually(lambda: server.get("/api/v1/dlq", event_id=event_id)["items"])[0]["id"]

    signal = EXAMPLE | {"source": (source := unique())}
    letters = dead_letter(), dead_letter()
    webhook.awaits(f"A signal from {source} failed at enrich")
    for letter in letters:
        witness(server, webhook)
        assert incident_of(server, source)["kind"] == "dead_letter"
        server.admin.post(f"/api/v1/dlq/{letter}/resolve", json={"resolution_note": "Seen"})
    webhook.awaits(f"{letters[0]} is resolved")


def test_a_crashing_instance_is_one_incident_until_it_is_stopped(server, webhook):
    instance = server.admin.post("/api/v1/instances", json={"display_name": unique()}).json()
    webhook.awaits(f"The instance {instance['name']} is in error")
    witness(server, webhook)
    assert incident_of(server, instance["name"])["kind"] == "instance_error"
    server.admin.post(f"/api/v1/instances/{instance['id']}/stop").raise_for_status()
    webhook.awaits(f"The instance {instance['name']} was stopped")


def test_a_target_that_refuses_is_tried_again_alone(server, webhooks):
    witness(server, webhooks[0])
    webhooks[0].status = 500
    server.beat(bot_id := unique())
    webhooks[0].awaits(bot_id)
    webhooks[0].status = 200
    eventually(lambda: webhooks[0].about(bot_id)[-1]["answered"] == 200)
    assert len(webhooks[1].about(bot_id)) == 1
    failure = server.get("/api/v1/log", type="alert.failed")["items"][0]["data"]
    assert (failure["target"], failure["reason"]) == ("1:json", "The service answered 500")


def test_a_message_that_a_target_will_never_take_holds_up_no_other(server, webhooks):
    webhooks[0].status = 400
    server.beat(bot_id := unique())
    webhooks[0].awaits(bot_id)
    webhooks[0].status = 200
    witness(server, webhooks[0])
    assert len(webhooks[0].about(bot_id)) == 1


def test_a_hanging_target_delays_no_other_and_neither_restart_nor_rebuild_repeats(server, webhooks):
    hanging, sound = webhooks
    witness(server, hanging)
    hanging.answering.clear()
    server.beat(first := unique())
    hanging.awaits(first)
    server.beat(second := unique())
    sound.awaits(second)
    assert hanging.about(second) == []

    server.stop(signal.SIGKILL)
    hanging.answering.set()
    server.start()
    assert server.cli("replay").returncode == 0
    for webhook in webhooks:
        witness(server, webhook)
        taken = [m["message"] for m in webhook.messages if m["answered"] == 200]
        assert len(taken) == len(set(taken))
        assert len(webhook.about(first)) == len(webhook.about(second)) == 1


def test_reminders_go_on_until_the_incident_is_acknowledged(new_server):
    with Webhook() as webhook:
        server = new_server(
            BOTPLANE_ALERT_URLS=webhook.url,
            BOTPLANE_ALERT_GROUP_SECONDS=0,
            BOTPLANE_ALERT_REMIND_SECONDS=1.2,
            BOTPLANE_STALE_AFTER_SECONDS=1,
        ).start()
        server.beat("seen")
        server.beat("ignored")
        eventually(lambda: any(m["type"] == "warning" for m in webhook.about("seen")))
        server.admin.post(f"/api/v1/incidents/{incident_of(server, 'seen')['id']}/ack")
        eventually(lambda: "1 incident still open" in webhook.messages[-1]["title"])
        assert "seen" not in webhook.messages[-1]["message"]


def test_a_url_that_apprise_cannot_use_stops_the_start_without_being_shown(new_server):
    result = new_server(BOTPLANE_ALERT_URLS="json://127.0.0.1:9,pigeon://s3cret").cli("up")
    assert "BOTPLANE_ALERT_URLS: Apprise cannot use URL number 2" in result.stderr
    assert "s3cret" not in result.stderr + result.stdout


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_web_address_is_told_what_to_write_instead(new_server, scheme):
    result = new_server(BOTPLANE_ALERT_URLS=f"{scheme}://127.0.0.1:9/s3cret").cli("up")
    assert all(instead in result.stderr for instead in ("json://", "jsons://", "form://"))
    assert "s3cret" not in result.stderr + result.stdout
