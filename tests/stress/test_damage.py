"""Every stream, damaged in each way, is named; nothing revoked works; and there is a way out."""

import shutil
import signal
from contextlib import closing

import pytest

from tests.support import accounts, jobs
from tests.support.backends import copy_folder, sql
from tests.support.commands import Bot
from tests.support.damage import LASTING, Lived, Store, nats_alone
from tests.support.nats_cluster import NatsCluster
from tests.support.people import PASSWORD, Person
from tests.support.replicas import Replica, shared_secrets
from tests.support.server import bot_path
from tests.support.waiting import eventually
from tests.support.webhook import Webhook
from tests.support.wire import Wire

WAYS = ["flip", "flip_last", "flip_length", "cut", "delete_block", "delete", "older"]
JOURNAL = "SELECT seq, time, type FROM botplane_fleet_journal_v2.entries ORDER BY seq"


@pytest.fixture
def lived(tmp_path):
    with Lived(tmp_path) as server:
        server.facts = server.copy_of_used_folder()
        yield server
        assert "Traceback" not in server.output


def damage_all(server, way):
    if way == "older":
        server.put_back(server.facts.older)
    for domain in ["heartbeats", *LASTING] if way != "older" else ():
        getattr(Store(server.data, domain), way)()


def beat_with(server, bot):
    return server.bearer(bot[1]).post("/ingest/heartbeat", json={"bot_id": bot[0]}).status_code


def nothing_revoked_works(server):
    facts = server.facts
    name, cookies = facts.gone
    session = server.client()
    session.cookies.update(cookies)
    login = {"username": name, "password": PASSWORD}
    statuses = [
        beat_with(server, facts.revoked),
        beat_with(server, facts.deleted),
        session.get("/api/v1/users").status_code,
        server.anyone.post("/api/v1/auth/login", json=login).status_code,
    ]
    assert set(statuses) <= {401, 503}, statuses
    data = server.client({"x-api-key": facts.saver[1]}).get(facts.saver[0])
    assert data.status_code != 200 or not data.json()["userBrokerAccounts"]
    return True


def named_by_readiness(server):
    def all_named():
        status, found = server.readiness()
        assert status == 503
        missing = [each for each in LASTING if f"the {each} stream has lost" not in found["nats"]]
        assert not missing, found
        return True

    assert server.readiness()[0] == 503
    return eventually(all_named)


def a_stop_gets_through(server):
    server.beat("newcomer")
    order = {"bot_id": "newcomer", "command_type": "STOP"}
    sent = eventually(lambda: (r := server.admin.post("/commands", json=order)).is_success and r)
    polled = server.ingest.get(
        "/instances/newcomer/commands/pending", params={"bot_id": "newcomer"}
    )
    assert [each["command_id"] for each in polled.json()] == [sent.json()["command_id"]]


def test_an_undamaged_copy_is_whole(lived):
    assert lived.check()[0] == 0
    assert lived.start().check()[1]["whole"]
    assert nothing_revoked_works(lived)
    assert lived.verifies()


@pytest.mark.parametrize("way", WAYS)
def test_with_the_tables(lived, way):
    damage_all(lived, way)
    lived.start(ready=False)
    assert nothing_revoked_works(lived)
    assert named_by_readiness(lived)
    known = sql(lived.database_url, JOURNAL)
    a_stop_gets_through(lived)
    assert "The log is damaged" in lived.cli("replay").stderr
    assert sql(lived.database_url, JOURNAL)[: len(known)] == known

    status, report = lived.check()
    assert status == 1
    assert [each["stream"] for each in report["damaged"]] == LASTING
    fleet = report["damaged"][0]
    assert sum(fleet["remembered"].values()) == fleet["count"]

    status, result = lived.check("--accept-loss")
    assert (status, {each["stream"] for each in result["accepted"]}) == (0, set(LASTING))
    assert lived.verifies()
    assert nothing_revoked_works(lived)
    entries = lived.get("/api/v1/log", type="log.loss_accepted", actor="admin-token")
    assert entries["total"] == len(LASTING)

    # What NATS does after a crash would cut a file off at an unreadable message.
    lived.stop()
    for domain in LASTING:
        for index in lived.data.glob(
            f"log/jetstream/*/streams/BOTPLANE_{domain.upper()}/*/index.db"
        ):
            index.unlink()
    assert lived.start().check()[0] == 0
    assert nothing_revoked_works(lived)


@pytest.mark.parametrize("way", WAYS)
def test_without_the_tables(lived, way):
    damage_all(lived, way)
    shutil.rmtree(lived.data / "postgres")
    status, report = lived.check()
    assert (status, [each["stream"] for each in report["damaged"]]) == (1, LASTING)
    assert not any(each["remembered"] for each in report["damaged"])

    lived.start(ready=False)
    assert nothing_revoked_works(lived)
    assert named_by_readiness(lived)
    a_stop_gets_through(lived)
    lived.stop()

    status, result = lived.check("--accept-loss")
    assert (status, {each["stream"] for each in result["accepted"]}) == (0, set(LASTING))
    review = "\n".join(line for each in result["accepted"] for line in each["review"])
    lived.start()
    if beat_with(lived, lived.facts.revoked) == 202:
        assert lived.facts.revoked[0] in review
    if any(user["username"] == lived.facts.gone[0] for user in lived.get("/api/v1/users")):
        assert lived.facts.gone[0] in review
    assert lived.verifies()


def test_accepting_takes_away_again_whatever_was_taken_away(tmp_path):
    with Lived(tmp_path) as server:
        server.start().enable("chatgpt", "claude")
        reset, demoted, left = (Person(server, "admin") for _ in range(3))
        closed, retokened, paused, reborn = (accounts.Bot(server) for _ in range(4))
        doomed, fenced = server.running(), server.running()
        server.admin.put("/api/v1/settings", json={"brave_api_key": "brave-key-1234"})
        server.stop()
        copy_folder(server.data / "log", older := server.home / "older")

        admin, first_key = server.start().admin, reborn.client
        for response in (
            admin.post(f"{reset.path}/reset-password", json={"password": "another password"}),
            admin.put(f"{demoted.path}/role", json={"role": "user"}),
            left.client.post("/api/v1/auth/logout", headers={"cookie": (kept := cookie_of(left))}),
            admin.delete(closed.account_path),
            admin.delete(bot_path(reborn.slug)),
            admin.delete("/api/v1/llm-configs/chatgpt"),
            admin.put("/api/v1/llm-configs/claude", json={"api_key": "a-new-key-9999"}),
            admin.delete(doomed["path"]),
            admin.put(f"{fenced['path']}/ssh-allowed-ips", json={"allowed_ips": "10.0.0.1"}),
            admin.put("/api/v1/settings", json={"brave_api_key": ""}),
        ):
            response.raise_for_status()
        retokened.put_account(access_token="a-new-token")
        paused.subscribe(active=False)
        server.settle()
        server.stop()
        server.put_back(older)

        accepted = server.cli("check", "--accept-loss")
        assert f"botplane user reset-password {reset.name}" in accepted.stdout, accepted.stderr
        assert server.start().verifies()
        login = {"username": reset.name, "password": PASSWORD}
        assert server.anyone.post("/api/v1/auth/login", json=login).status_code == 401
        assert reset.client.get("/api/v1/users").status_code == 401
        assert demoted.client.get("/api/v1/users").status_code == 403
        assert server.client({"cookie": kept}).get("/api/v1/users").status_code == 401
        assert [bot.accounts() for bot in (closed, retokened, paused)] == [[], [], []]
        reborn.register()
        assert (first_key.get(reborn.path).status_code, reborn.accounts()) == (403, [])
        configs = server.get("/api/v1/llm-configs")["items"]
        assert [(each["model_name"], each["enabled"]) for each in configs] == [("claude", False)]
        eventually(lambda: server.admin.get(doomed["path"]).status_code == 404)
        assert "10.0.0.1" in server.get(f"{fenced['path']}/ssh-allowed-ips")["allowed_ips"]
        assert not server.get("/api/v1/settings")["brave_api_key"]


def cookie_of(person):
    return "; ".join(f"{name}={value}" for name, value in person.client.cookies.items())


def test_a_large_stream_is_read_in_the_background_and_an_upgrade_spares_the_old_tables(tmp_path):
    with Lived(tmp_path, BOTPLANE_SYNC_INTERVAL="2s") as server:
        server.start().stop()
        with nats_alone(server) as wire:
            for number in range(21_000):
                wire.publish("botplane.admitted.job.1", jobs.JOB | {"title": f"number {number}."})
                if number % 1000 == 999:
                    assert wire.request("botplane.admitted.job.1", jobs.JOB)["seq"]
        server.start().settle()
        old = "botplane_jobs_journal_v1"
        (nats := server.child("nats-server")).suspend()  # so that no projector notices
        sql(server.database_url, f"ALTER SCHEMA botplane_jobs_journal_v2 RENAME TO {old}")
        server.process.send_signal(signal.SIGTERM)
        nats.resume()
        server.process.wait(20)
        seq = Store(server.data, "jobs").flip("number 700.")

        server.start(ready=False)
        eventually(lambda: f"jobs stream has lost sequence {seq}" in server.readiness()[1]["nats"])
        (damaged,) = server.check()[1]["damaged"]
        assert damaged["events"][0]["data"]["title"] == "number 700."
        assert sql(server.database_url, f"SELECT seq FROM {old}.entries WHERE seq = {seq}")


def test_work_that_keeps_failing_is_not_ready_and_is_told(tmp_path):
    with Webhook() as hook, Lived(tmp_path, BOTPLANE_ALERT_URLS=hook.url) as server:
        newer = {"type": "account.teleported", "version": 1, "data": {}}
        server.start().wire("botplane").request("botplane.accounts.1", newer)
        eventually(lambda: "ledger" in server.readiness()[1].get("work", ""))
        assert server.readiness()[0] == 503
        hook.awaits("Background work keeps failing")


def test_in_a_cluster_every_process_notices_and_one_accepts_for_all(tmp_path, database_url):
    with NatsCluster(tmp_path / "nats") as nats:
        settings = shared_secrets() | nats.settings | {"BOTPLANE_DATABASE_URL": database_url}
        with (
            Replica(tmp_path / "api", "api", **settings) as api,
            Replica(tmp_path / "worker", "worker", **settings) as worker,
        ):
            for step in (Replica.launch, Replica.attach):
                step(api), step(worker)
            bot = Bot(api, keyed=True)
            api.admin.delete(bot_path(bot.id, f"/keys/{bot.key['id']}")).raise_for_status()
            api.flush_watchdog()
            (entry,) = api.get("/api/v1/log", type="bot.key_revoked")["items"]
            with closing(Wire(settings["BOTPLANE_NATS_URL"].split(",")[0])) as wire:
                call = "$JS.API.STREAM.MSG.DELETE.BOTPLANE_FLEET"
                assert wire.request(call, {"seq": entry["seq"]})["success"]
            for each in (api, worker):
                eventually(lambda each=each: "has lost" in each.anyone.get("/api/v1/ready").text)

            accepted = api.admin.post("/api/v1/log/accept-loss", timeout=120)
            assert bot.key["id"] in accepted.text
            for each in (api, worker):
                each.wait_until_ready()
            assert beat_with(api, (bot.id, bot.key["api_key"])) == 401
            api.flush_watchdog()
            assert api.admin.post("/api/v1/projections/fleet/verify").json()["total"] == 0
