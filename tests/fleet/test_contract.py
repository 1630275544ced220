"""`GET /bots`, statement by statement, against the running server."""

import re
from datetime import UTC, datetime, timedelta

import pytest

from botplane.runtime.settings import Settings
from tests.support.server import Server, bot_path
from tests.support.waiting import eventually

NEVER_SEEN = {
    "bot_id": "bot-2",
    "name": "Market Maker Bot 2",
    "strategy_name": "simple_mm",
    "state": "UNKNOWN",
    "degraded": False,
    "degraded_reason": None,
    "instance_id": None,
    "runtime_mode": None,
    "exchange": None,
    "symbol": None,
    "status": None,
    "last_seen": None,
    "version": None,
}
HEARTBEAT = {
    "name": "Market Maker Bot 1",
    "strategy_name": "simple_mm",
    "instance_id": "inst-1",
    "runtime_mode": "PAPER",
    "exchange": "BINANCE",
    "symbol": "BTCUSDT",
    "version": "1.0.1",
}
ODD_IDS = ["B", "a", "a b", "a/b", "Z.z", "é", "~", "10", "9", "機"]
IDS = sorted([*ODD_IDS, *(f"n{number:03}" for number in range(203))], key=str.encode)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("fleet"), TZ="Asia/Tokyo") as server:
        server.start()
        for bot_id in reversed(IDS):
            server.beat(bot_id)
        server.settle()
        yield server


def test_the_examples_with_no_bots_and_with_two(new_server):
    server = new_server().start()
    assert server.get("/bots") == {"page": 1, "page_size": 50, "total": 0, "items": []}

    server.beat("bot-1", **HEARTBEAT)
    naming = {"name": "Market Maker Bot 2", "strategy_name": "simple_mm"}
    assert server.admin.put(bot_path("bot-2"), json=naming).status_code == 200
    server.settle()

    response = server.admin.get("/bots?page=1&page_size=50")
    assert response.headers["content-type"] == "application/json"
    body = response.json()
    seen = {"state": "RUNNING", "status": "RUNNING", "last_seen": body["items"][0]["last_seen"]}
    running = NEVER_SEEN | HEARTBEAT | seen | {"bot_id": "bot-1"}
    assert body == {"page": 1, "page_size": 50, "total": 2, "items": [running, NEVER_SEEN]}
    assert [list(item) for item in body["items"]] == [list(NEVER_SEEN)] * 2


def test_only_the_admin_token_opens_it(fleet):
    token, ingest = fleet.secrets["ADMIN_TOKEN"], fleet.secrets["BOTPLANE_INGEST_TOKEN"]
    for headers in (
        {},
        {"X-Admin-Token": ""},
        {"X-Admin-Token": token[:-1]},
        {"X-Admin-Token": "é".encode()},
        {"X-Admin-Token": ingest},
        {"Authorization": f"Bearer {token}"},
        {"Authorization": f"Bearer {ingest}"},
    ):
        response = fleet.anyone.get("/bots?page=0", headers=headers)
        assert response.status_code == 401
        assert response.json() == {"detail": "Invalid or missing admin token"}


def test_the_default_is_the_first_page_of_fifty(fleet):
    body = fleet.get("/bots")
    assert (body["page"], body["page_size"], body["total"]) == (1, 50, len(IDS))
    assert [item["bot_id"] for item in body["items"]] == IDS[:50]


@pytest.mark.parametrize("size", [1, 7, 200])
def test_pages_echo_the_request_and_together_hold_each_bot_once_in_order(fleet, size):
    listed = []
    for page in range(1, len(IDS) // size + 3):
        body = fleet.get("/bots", page=page, page_size=size)
        assert (body["page"], body["page_size"], body["total"]) == (page, size, len(IDS))
        listed += [item["bot_id"] for item in body["items"]]
    assert listed == IDS


@pytest.mark.parametrize("page", [1000, 2**31, 2**63, 10**30])
def test_any_page_past_the_end_is_an_empty_200(fleet, page):
    expected = {"page": page, "page_size": 50, "total": len(IDS), "items": []}
    assert fleet.get("/bots", page=page) == expected


AT_LEAST_1 = ("ensure this value is greater than or equal to 1", "value_error.number.not_ge")
AT_MOST_200 = ("ensure this value is less than or equal to 200", "value_error.number.not_le")
NO_INTEGER = ("value is not a valid integer", "type_error.integer")


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("page", 0, AT_LEAST_1),
        ("page", -1, AT_LEAST_1),
        ("page", "one", NO_INTEGER),
        ("page", 1.5, NO_INTEGER),
        ("page_size", 0, AT_LEAST_1),
        ("page_size", 201, AT_MOST_200),
        ("page_size", 1000, AT_MOST_200),
    ],
)
def test_invalid_parameters_are_a_422_that_lists_them(fleet, name, value, problem):
    response = fleet.admin.get("/bots", params={name: value})
    assert response.status_code == 422
    message, kind = problem
    assert response.json() == {"detail": [{"loc": ["query", name], "msg": message, "type": kind}]}


def test_last_seen_is_the_logs_time_in_utc_whatever_the_zones_of_server_and_bot(fleet):
    before = datetime.now(UTC)
    fleet.beat("a", timestamp="2001-01-01T09:00:00+09:00")
    after = datetime.now(UTC)
    fleet.settle()
    last_seen = next(b["last_seen"] for b in fleet.get("/bots")["items"] if b["bot_id"] == "a")
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z", last_seen)
    assert before <= datetime.fromisoformat(last_seen) <= after


@pytest.mark.parametrize(
    ("sent", "status", "state"),
    [
        (None, "RUNNING", "RUNNING"),
        ("running", "RUNNING", "RUNNING"),
        ("Stopped", "STOPPED", "STOPPED"),
        ("warming up", "warming up", "UNKNOWN"),
    ],
)
def test_state_follows_status(fleet, sent, status, state):
    fleet.beat("B", status=sent)
    fleet.settle()
    bot = fleet.get("/bots", q="B", sort="bot_id")["items"][0]
    assert (bot["bot_id"], bot["status"], bot["state"]) == ("B", status, state)


@pytest.mark.parametrize(("sent", "shown"), [("live", "LIVE"), ("Paper", "PAPER"), ("SAFE", None)])
def test_runtime_mode_is_paper_live_or_null(fleet, sent, shown):
    fleet.beat("~", runtime_mode=sent)
    fleet.settle()
    assert fleet.get("/bots", q="~")["items"][0]["runtime_mode"] == shown
    assert fleet.bot("~")["reported_mode"] == (shown or sent)


def test_the_threshold_is_300_seconds_by_default(fleet):
    assert Settings.model_fields["stale_after_seconds"].default == 300
    assert fleet.get("/bots", degraded=True)["total"] == 0


def test_degraded_is_worked_out_for_each_request_from_the_age_of_last_seen(new_server):
    server = new_server(BOTPLANE_STALE_AFTER_SECONDS=1.5).start()
    server.admin.put(bot_path("unheard"))
    server.beat("quiet")
    server.settle()

    def look():
        before = datetime.now(UTC)
        quiet, unheard = server.get("/bots")["items"]
        deadline = datetime.fromisoformat(quiet["last_seen"]) + timedelta(seconds=1.5)
        looks.append((before > deadline, quiet["degraded"], datetime.now(UTC) > deadline))
        reasons.add((quiet["degraded"], quiet["degraded_reason"], quiet["state"]))
        reasons.add((unheard["degraded"], unheard["degraded_reason"], unheard["state"]))
        return quiet["degraded"]

    looks, reasons = [], set()
    eventually(look)
    assert all(must <= degraded <= may for must, degraded, may in looks)
    assert reasons == {
        (False, None, "RUNNING"),
        (True, "STALE_HEARTBEAT", "RUNNING"),
        (False, None, "UNKNOWN"),
    }

    server.beat("quiet")
    server.settle()
    assert not look()
