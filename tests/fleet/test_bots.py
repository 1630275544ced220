"""Registering, finding and deleting bots, and their keys."""

from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import pytest

from botplane.projections.fleet.answers import Health
from tests.support.server import bot_path, unique


def names(bot):
    return bot["name"], bot["strategy_name"]


def test_an_admins_naming_wins_until_it_is_handed_back(server):
    path = bot_path(bot_id := unique())
    assert names(server.admin.put(path, json={"name": "Given"}).json()) == ("Given", "unknown")
    server.beat(bot_id, name="Own", strategy_name="grid")
    assert names(server.bot(bot_id)) == ("Given", "grid")
    assert names(server.admin.put(path, json={"strategy_name": "mm"}).json()) == ("Given", "mm")
    assert names(server.admin.put(path, json={"name": None}).json()) == ("Own", "mm")


def test_a_write_is_visible_when_it_answers(server):
    for bot_id in [unique() for _ in range(10)]:
        server.admin.put(bot_path(bot_id))
        assert server.get("/bots", q=bot_id)["total"] == 1
        assert server.timeline(bot_id) == ["bot.registered"]
        assert server.admin.delete(bot_path(bot_id)).status_code == 204
        assert server.get("/bots", q=bot_id)["total"] == 0


def test_the_same_request_many_times_at_once_is_one_event(server):
    path = bot_path(bot_id := unique())
    with ThreadPoolExecutor(10) as pool:
        puts = list(pool.map(lambda _: server.admin.put(path, json={"name": "A"}), range(20)))
        deletes = list(pool.map(lambda _: server.admin.delete(path), range(10)))
    assert {response.status_code for response in puts} == {200}
    assert sorted(response.status_code for response in deletes) == [204] + [404] * 9
    assert server.timeline(bot_id) == ["bot.registered", "bot.deleted"]


@pytest.mark.parametrize(
    ("method", "rest"),
    [("GET", ""), ("DELETE", ""), ("GET", "/timeline"), ("GET", "/keys"), ("POST", "/keys")],
)
def test_an_unknown_bot_is_a_404(server, method, rest):
    response = server.admin.request(method, bot_path("nobody", rest))
    assert (response.status_code, response.json()) == (404, {"detail": "Bot not found"})


def test_a_deleted_bot_returns_only_with_a_newer_heartbeat_and_as_a_stranger(server):
    path = bot_path(bot_id := unique())
    server.beat(bot_id)
    server.admin.put(path, json={"name": "Given"})
    key = server.admin.post(f"{path}/keys").json()["api_key"]
    server.beat(bot_id, version="2")
    assert server.admin.delete(path).status_code == 204
    server.flush_watchdog()
    assert server.admin.get(path).status_code == 404
    assert server.timeline(bot_id)[-1] == "bot.deleted"
    assert server.bearer(key).post("/ingest/heartbeat", json={"bot_id": bot_id}).status_code == 401

    assert server.admin.put(path).json()["last_seen"] is None
    server.admin.delete(path)
    server.beat(bot_id)
    assert server.get(path)["name"] == bot_id
    assert server.get(f"{path}/keys")["items"] == []


def test_a_bot_can_be_deleted_or_given_a_key_straight_after_its_first_heartbeat(server):
    for _ in range(10):
        server.beat(bot_id := unique())
        assert server.admin.post(bot_path(bot_id, "/keys")).status_code == 201
        server.beat(bot_id := unique())
        assert server.admin.delete(bot_path(bot_id)).status_code == 204
        assert server.admin.get(bot_path(bot_id)).status_code == 404


def test_a_key_speaks_for_its_own_bot_until_it_is_revoked(server):
    path = bot_path(bot_id := unique())
    server.admin.put(path)
    issued = server.admin.post(f"{path}/keys")
    assert (issued.status_code, list(issued.json())) == (201, ["id", "api_key"])
    key_id, key = issued.json().values()

    def send(as_bot, **how):
        return server.anyone.post("/ingest/heartbeat", json={"bot_id": as_bot}, **how).status_code

    ways = [
        {"headers": {"x-api-key": key}},
        {"headers": {"Authorization": f"bearer {key}"}},
        {"auth": ("", key)},
    ]
    assert [send(bot_id, **how) for how in ways] == [202] * 3
    assert [send("another", **how) for how in ways] == [403] * 3
    assert server.anyone.get(path, headers={"x-api-key": key}).status_code == 401
    (listed,) = server.get(f"{path}/keys")["items"]
    assert list(listed) == ["id", "created_at", "scopes"]
    assert listed["scopes"] == ["heartbeat", "commands", "data"]

    assert server.admin.delete(bot_path("another", f"/keys/{key_id}")).status_code == 404
    assert server.admin.delete(f"{path}/keys/{key_id}").status_code == 204
    assert [send(bot_id, **how) for how in ways] == [401] * 3
    assert server.admin.delete(f"{path}/keys/{key_id}").status_code == 404

    assert server.holds_in_clear(key) == []
    (event,) = server.get("/api/v1/log", bot_id=bot_id, type="bot.key_issued")["items"]
    assert event["data"] == {"bot_id": bot_id, "key_id": key_id, "digest": "[redacted]"}


def test_a_bot_has_twenty_keys_at_most(server):
    server.admin.put(path := bot_path(unique()))
    assert [server.admin.post(f"{path}/keys").status_code for _ in range(21)] == [201] * 20 + [409]
    page = server.get(f"{path}/keys", limit=5, offset=18)
    assert (len(page["items"]), page["total"]) == (2, 20)


@pytest.fixture(scope="module")
def group(server):
    prefix = unique("group")
    server.beat(f"{prefix}-a", name="Zürich 50%", exchange="Binance", symbol="kPEPE")
    server.beat(f"{prefix}-b", name="Austin_1", exchange="OKX", status="STOPPED")
    server.admin.put(bot_path(f"{prefix}-c"), json={"name": "Mumbai"})
    server.settle()
    return prefix


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"state": "running"}, "a"),
        ({"state": "STOPPED"}, "b"),
        ({"state": "Unknown"}, "c"),
        ({"state": ""}, "abc"),
        ({"exchange": "BINANCE"}, "a"),
        ({"exchange": "OKX", "state": "RUNNING"}, ""),
        ({"symbol": "kPEPE"}, "a"),
        ({"degraded": "false"}, "abc"),
        ({"degraded": "true"}, ""),
        ({"q": "ZÜRICH"}, "a"),
        ({"q": "h 50%"}, "a"),
        ({"q": "Z_rich"}, ""),
        ({"sort": "name"}, "bca"),
        ({"sort": "-bot_id"}, "cba"),
        ({"sort": "last_seen"}, "abc"),
        ({"sort": "-last_seen"}, "bac"),
    ],
)
def test_filters_and_sorting(server, group, query, expected):
    body = server.get("/bots", **{"q": group} | query)
    assert "".join(item["bot_id"][-1] for item in body["items"]) == expected
    assert body["total"] == len(expected)


@pytest.mark.parametrize("query", ["state=asleep", "sort=colour", "degraded=2", "q=%00", "q=%ff"])
def test_a_bad_filter_is_named(server, query):
    response = server.admin.get(f"/bots?{query}")
    assert response.status_code == 422
    assert response.json()["detail"][0]["loc"] == ["query", query.partition("=")[0]]


def test_the_summary_agrees_with_the_list(server, group):
    states = ("RUNNING", "STOPPED", "UNKNOWN")
    assert server.get("/api/v1/fleet/summary") == {
        "total": server.get("/bots")["total"],
        "by_state": {state: server.get("/bots", state=state)["total"] for state in states},
        "by_health": {h: server.get("/api/v1/bots", health=h)["total"] for h in get_args(Health)},
        "degraded": server.get("/bots", degraded=True)["total"],
    }


@pytest.mark.parametrize("sort", ["bot_id", "-bot_id"])
def test_pages_by_id_agree_with_a_plain_sort_wherever_a_bot_is_known(new_server, sort):
    server = new_server().start()
    for number in range(12):
        if number % 3:
            server.beat(f"bot-{number}")
        else:
            server.admin.put(bot_path(f"bot-{number}"))
    for number in (0, 1, 10, 9):
        server.admin.delete(bot_path(f"bot-{number}")).raise_for_status()
    server.settle()
    pages = [server.get("/bots", sort=sort, page=page, page_size=3) for page in (1, 2, 3, 4)]
    expected = sorted((f"bot-{n}" for n in (2, 3, 4, 5, 6, 7, 8, 11)), reverse=sort[0] == "-")
    assert [bot["bot_id"] for page in pages for bot in page["items"]] == expected
    assert {page["total"] for page in pages} == {8}
