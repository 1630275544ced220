"""Every stream, damaged in each way, is named; nothing revoked works; and there is a way out."""

import shutil

import pytest

from tests.support.backends import sql
from tests.support.damage import LASTING, Lived, Store
from tests.support.people import PASSWORD
from tests.support.waiting import eventually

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
