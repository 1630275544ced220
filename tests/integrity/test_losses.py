"""What an operator meets when one stream is damaged. tests/stress damages all, in every way."""

import shutil

import pytest

from tests.support import accounts, jobs
from tests.support.backends import copy_folder
from tests.support.commands import Bot
from tests.support.damage import Lived, Store, nats_alone
from tests.support.outages import postgres_down
from tests.support.people import PASSWORD, Person
from tests.support.server import bot_path
from tests.support.waiting import eventually
from tests.support.webhook import Webhook


@pytest.fixture
def hook():
    with Webhook() as webhook:
        yield webhook


@pytest.fixture
def lived(tmp_path, hook):
    with Lived(tmp_path, BOTPLANE_ALERT_URLS=hook.url) as server:
        yield server
        assert "Traceback" not in server.output


def beat(bot):
    client = bot.server.bearer(bot.key["api_key"])
    return client.post("/ingest/heartbeat", json={"bot_id": bot.id}).status_code


def revoke(bot):
    bot.server.admin.delete(bot_path(bot.id, f"/keys/{bot.key['id']}")).raise_for_status()


def rest(server):
    server.flush_watchdog()
    server.settle()
    server.stop()


def test_one_flipped_bit_from_the_alert_to_the_way_out(lived, hook):
    lived.start()
    revoked, kept = Bot(lived, keyed=True), Bot(lived, keyed=True)
    lived.flush_watchdog()
    revoke(revoked)
    rest(lived)
    seq = Store(lived.data, "fleet").flip("bot.key_revoked")  # its subject's last event

    lived.settings["BOTPLANE_STALE_AFTER_SECONDS"] = 2
    lived.start(ready=False)
    assert (beat(revoked), beat(kept)) == (401, 202)
    status, found = lived.readiness()
    assert status == 503
    assert f"the fleet stream has lost sequence {seq}" in found["nats"]
    hook.awaits(f"the fleet stream has lost sequence {seq}. Run `botplane check`")
    hook.awaits(revoked.id)  # silence is still noticed, and recorded after the unreadable event
    assert lived.metric('botplane_log_damaged{stream="fleet"}') == 1

    checked = lived.cli("check")
    assert checked.returncode == 1
    for text in (
        f"sequence {seq}",
        "bot.key_revoked",
        revoked.key["id"],
        "restore",
        "--accept-loss",
    ):
        assert text in checked.stdout
    (file := lived.home / "log.backup").write_text("the last good backup")
    assert "damaged" in lived.cli("backup", file, "--force").stderr
    assert file.read_text() == "the last good backup"
    with postgres_down(lived):
        assert beat(revoked) == 401
        assert "Postgres is away" in lived.cli("check").stdout
        assert "database is unavailable" in lived.cli("check", "--accept-loss").stderr
    eventually(lambda: lived.readiness()[1]["postgres"] == "ok")

    accepted = lived.cli("check", "--accept-loss")
    assert f"revoked the key {revoked.key['id']} of {revoked.id}" in accepted.stdout
    hook.awaits("The fleet stream is whole again")
    lived.wait_until_ready()
    assert (beat(revoked), beat(kept)) == (401, 202)
    assert lived.cli("backup", file, "--force").returncode == 0

    # The accepted hole is no loss in a restored log, nor is what the old tables and marks knew.
    Person(lived)
    lived.stop()
    shutil.rmtree(lived.data / "log")
    assert lived.cli("restore", file).returncode == 0
    assert lived.start().check()[0] == 0
    assert (beat(revoked), beat(kept)) == (401, 202)


def test_an_older_log_with_traffic_before_the_check(lived):
    first = jobs.job(lived.start(), 1)
    lived.stop()
    copy_folder(lived.data / "log", older := lived.home / "older")
    lost = jobs.job(lived.start(), 1)
    lived.beat("forgotten")
    rest(lived)
    lived.put_back(older)
    with nats_alone(lived) as wire:
        for number in range(30):
            wire.request(f"botplane.job.new-{number}", jobs.JOB | {"state": "running"})
            wire.request(f"botplane.heartbeat.new-{number}", {"bot_id": f"new-{number}"})

    status, report = lived.start(ready=False).check()
    (damaged,) = (each for each in report["damaged"] if each["stream"] == "jobs")
    assert (status, damaged["sequences"]) == (1, [[2, 2]])
    assert damaged["events"][0]["data"]["job_id"] == lost
    assert lived.check("--accept-loss")[0] == 0
    assert lived.verifies()
    shown = {e["data"]["job_id"] for e in lived.get("/api/v1/log", domain="jobs")["items"]}
    assert shown == {first, *(f"new-{number}" for number in range(30))}
    eventually(lambda: {b["bot_id"] for b in lived.get("/bots")["items"]} == shown - {first})


def test_an_unsynced_tail_is_accepted_unaided_if_the_tables_show_it(lived, hook):
    lived.settings["BOTPLANE_SYNC_INTERVAL"] = "2s"
    bot, person = Bot(lived.start(), keyed=True), Person(lived, "admin")
    lived.flush_watchdog()
    revoke(bot)
    lived.admin.delete(person.path).raise_for_status()
    rest(lived)
    Store(lived.data, "fleet").lose_unsynced("bot.key_revoked")
    Store(lived.data, "access").lose_unsynced("user.removed")
    copy_folder(lived.data, untouched := lived.home / "untouched")

    lived.start()
    login = {"username": person.name, "password": PASSWORD}
    assert (beat(bot), lived.anyone.post("/api/v1/auth/login", json=login).status_code) == (
        401,
        401,
    )
    hook.awaits(f"removed the user {person.name}")
    hook.awaits(f"revoked the key {bot.key['id']}")
    assert lived.check()[0] == 0
    for incident in lived.get("/api/v1/incidents", status="open")["items"]:
        lived.admin.post(f"/api/v1/incidents/{incident['id']}/ack")
    hook.awaits("has been seen to")
    eventually(lambda: not lived.get("/api/v1/incidents", status="unresolved")["total"])
    lived.stop()

    shutil.rmtree(lived.data)
    shutil.rmtree(untouched / "postgres")
    copy_folder(untouched, lived.data)
    hook.messages.clear()
    lived.start(ready=False)
    hook.awaits("The log is damaged")
    assert (lived.readiness()[0], beat(bot)) == (503, 503)


def test_damaged_samples_block_nothing(lived, hook):
    lived.start().beat("quiet", symbol="LAST")
    for number in range(3):
        lived.beat("busy", symbol=f"S{number}")
    rest(lived)
    Store(lived.data, "heartbeats").flip("S1")
    for domain in ("shelf", "marks"):
        Store(lived.data, domain).flip_last()

    lived.settings["BOTPLANE_STALE_AFTER_SECONDS"] = 2
    lived.start()
    for _ in range(25):  # enough to push the unreadable one out
        lived.beat("busy")
    hook.awaits("quiet")
    assert lived.bot("quiet")["symbol"] == "LAST"
    assert not hook.about("damaged")
    assert lived.check()[0] == 0


def test_what_is_lost_while_serving_is_noticed(lived, hook):
    bot = Bot(lived.start(), keyed=True)
    revoke(bot)
    jobs.job(lived, 1)
    lived.settle()
    (entry,) = lived.get("/api/v1/log", type="bot.key_revoked")["items"]
    wire = lived.wire("botplane")
    assert wire.request("$JS.API.STREAM.MSG.DELETE.BOTPLANE_FLEET", {"seq": entry["seq"]})[
        "success"
    ]
    assert wire.request("$JS.API.STREAM.DELETE.BOTPLANE_JOBS")["success"]
    hook.awaits("the fleet stream has lost")
    hook.awaits("the jobs stream has lost sequence 1")
    assert (lived.readiness()[0], beat(bot)) == (503, 401)


def test_nothing_is_done_twice_or_started_for_a_lost_event(lived):
    bot, instance = Bot(lived.start()), lived.running()
    done = bot.order("FLATTEN")
    assert bot.ack(done, "COMPLETED") == 202
    lived.admin.post(f"{instance['path']}/stop").raise_for_status()
    lived.reaches(instance, "stopped")
    rest(lived)
    Store(lived.data, "commands").flip("command.acked")
    Store(lived.data, "instances").flip("instance.stop_requested")

    def runs():
        return any(child.name() == "sleep" for child in lived.children())

    lived.start(ready=False)
    eventually(lambda: "cannot reconcile" in lived.output)
    assert (bot.pending(lived.ingest), runs()) == ([], False)
    fresh = bot.order("FLATTEN")
    assert bot.pending(lived.ingest) == [fresh]

    assert lived.check("--accept-loss")[0] == 0
    lived.wait_until_ready()
    lived.reaches(instance, "stopped")
    assert (bot.pending(lived.ingest), runs()) == ([fresh], False)


def log_in(server, name, password=PASSWORD):
    login = {"username": name, "password": password}
    return server.anyone.post("/api/v1/auth/login", json=login).status_code


def test_the_first_password_does_not_come_back_with_an_empty_access_stream(lived):
    first = lived.start().secrets["BOTPLANE_ADMIN_PASSWORD"]
    lived.admin.post("/api/v1/users/1/reset-password", json={"password": PASSWORD})
    lived.stop()
    shutil.rmtree(lived.data / "log")
    shutil.rmtree(lived.data / "postgres")
    checked = lived.cli("check").stdout
    assert "The access stream has lost sequences 1-2\nThe tables know nothing of it.\n" in checked
    assert "botplane user add NAME --role admin" in lived.cli("check", "--accept-loss").stdout
    assert log_in(lived.start(), "admin", first) == 401


def test_losses_that_would_undo_a_deletion_an_unmute_or_a_stop(lived):
    reborn, muted, person = accounts.Bot(lived.start()), Bot(lived), Person(lived, "admin")
    lived.admin.delete(bot_path(reborn.slug)).raise_for_status()
    reborn.register()
    for action in ("/mute", "/unmute"):
        lived.admin.post(bot_path(muted.id, action), json={}).raise_for_status()
    muted.order("STOP")
    lived.admin.delete(person.path).raise_for_status()
    lived.settle()
    lived.stop()
    for text in ("bot.deleted", "bot.unmuted"):
        Store(lived.data, "fleet").flip(text)
    Store(lived.data, "commands").lose_unsynced("STOP")
    Store(lived.data, "access").flip_sequence("user.removed")
    consumer = Store(lived.data, "signals").folder / "obs" / "gemini" / "meta.inf"
    consumer.write_text(consumer.read_text().replace("max_deliver", "max_delhver"))

    lived.start(ready=False)
    assert eventually(lambda: reborn.client.get(reborn.path)).status_code == 503
    accepted = lived.cli("check", "--accept-loss").stdout
    assert f"the STOP to {muted.id}" in accepted
    lived.wait_until_ready()
    assert (reborn.accounts(), log_in(lived, person.name)) == ([], 401)
    assert not lived.get(bot_path(muted.id, "/mute"))["muted"]
    assert lived.check()[0] == 0
