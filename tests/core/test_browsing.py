"""Browsing the log, and following it live."""

from contextlib import ExitStack

import httpx
import pytest

from tests.support import sse
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually


def rename(server, bot_id, *names):
    for name in names:
        server.admin.put(bot_path(bot_id), json={"name": name})


def names(frames):
    return [entry["data"]["name"] for _, entry in frames]


def test_events_are_listed_newest_first_in_pages(server):
    rename(server, bot_id := unique(), "1", "2", "3", "4")
    page = server.get("/api/v1/log", bot_id=bot_id, limit=2, offset=1)
    assert (page["total"], page["limit"], page["offset"]) == (4, 2, 1)
    assert [entry["data"]["name"] for entry in page["items"]] == ["3", "2"]
    fields = ["domain", "seq", "time", "type", "subject", "bot_id", "actor", "data"]
    assert list(page["items"][0]) == fields
    assert server.get("/api/v1/log", bot_id=bot_id, type="bot.renamed")["total"] == 3
    beyond = server.get("/api/v1/log", bot_id=bot_id, offset=2**70)
    assert (beyond["items"], beyond["total"]) == ([], 4)


def test_heartbeats_are_browsed_as_a_domain_and_the_last_twenty_are_kept(server):
    bot_id = unique()
    for number in range(25):
        server.beat(bot_id, symbol=str(number))
    page = server.get("/api/v1/log", domain="heartbeats", bot_id=bot_id)
    assert [int(entry["data"]["symbol"]) for entry in page["items"]] == list(range(24, 4, -1))
    page = server.get("/api/v1/log", domain="heartbeats", limit=2, offset=3)
    assert [entry["data"]["symbol"] for entry in page["items"]] == ["21", "20"]


@pytest.mark.parametrize("path", ["/api/v1/log", "/api/v1/log/rejected", "/api/v1/live"])
def test_an_unknown_domain_is_refused_with_the_choices(server, path):
    response = server.admin.get(path, params={"domain": "weather"})
    assert response.status_code == 422
    assert response.json()["detail"].startswith("domain: must be among heartbeats, fleet")


def test_the_live_stream_starts_from_now_and_filters_by_bot(server):
    rename(server, bot_id := unique(), "before")
    with sse.listen(server.admin, "/api/v1/live", bot_id=bot_id) as stream:
        server.beat(unique())
        server.beat(bot_id)
        types = {entry["type"] for _, entry in sse.take(stream, 2)}
        assert types == {"heartbeat", "bot.first_seen"}
        server.admin.post(bot_path(bot_id, "/keys"))
        assert sse.take(stream, 1)[0][1]["data"]["digest"] == "[redacted]"


def test_resuming_gives_exactly_what_was_missed(server):
    query = {"domain": "fleet", "bot_id": (bot_id := unique())}
    with sse.listen(server.admin, "/api/v1/live", **query) as stream:
        opening = next(stream)["id"]
        rename(server, bot_id, "1", "2")
        (after_first, _), _ = sse.take(stream, 2)
    rename(server, bot_id, "3")

    with sse.listen(
        server.admin, "/api/v1/live", {"Last-Event-ID": after_first}, **query
    ) as stream:
        rename(server, bot_id, "4")
        assert names(sse.take(stream, 3)) == ["2", "3", "4"]
    with sse.listen(server.admin, "/api/v1/live", {"Last-Event-ID": opening}, **query) as stream:
        assert names(sse.take(stream, 4)) == ["1", "2", "3", "4"]


@pytest.mark.parametrize("cursor", ["12", "fleet:x", "fleet:999999999"])
def test_a_cursor_that_is_not_ours_is_refused(server, cursor):
    response = server.admin.get("/api/v1/live", headers={"Last-Event-ID": cursor})
    assert response.status_code == 422
    assert "Last-Event-ID" in response.json()["detail"]


def open_streams(server):
    return server.metric("botplane_open_streams")


def test_streams_are_limited_and_leave_nothing_behind(server):
    def consumers():
        info = wire.request("$JS.API.STREAM.INFO.BOTPLANE_FLEET")
        return info["state"]["consumer_count"]

    wire = server.wire("botplane")
    eventually(lambda: open_streams(server) == 0)
    before = consumers()
    with ExitStack() as stack:
        headers = {"X-Admin-Token": server.secrets["ADMIN_TOKEN"]}
        for _ in range(100):
            stack.enter_context(sse.listen(server.client(headers), "/api/v1/live", domain="fleet"))
        eventually(lambda: consumers() >= 100)
        assert server.admin.get("/api/v1/live").status_code == 429
    eventually(lambda: open_streams(server) == 0 and consumers() <= before)


def test_a_client_that_stops_reading_is_dropped_and_holds_up_nothing(server):
    bot_id = unique()
    with sse.listen(server.admin, "/api/v1/live", bot_id=bot_id) as stream:
        eventually(lambda: open_streams(server) == 1)
        for number in range(300):
            server.beat(bot_id, symbol=str(number), metadata={"padding": "x" * 60_000})
        assert server.bot(bot_id)["symbol"] == "299"
        eventually(lambda: open_streams(server) == 0, 30)
        with pytest.raises(httpx.TransportError):
            list(stream)
    assert "without completing" not in server.output
