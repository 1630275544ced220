"""What an operator sees of `botplane prune`."""

import shutil
from datetime import UTC, datetime

import pytest

from tests.support.accounts import Bot
from tests.support.backends import fresh_folder
from tests.support.jobs import SNAPSHOT, job, order
from tests.support.pruning import assert_sound, prune, stored
from tests.support.server import Server, bot_path
from tests.support.signals import SignalServer
from tests.support.sse import listen, take
from tests.support.waiting import eventually

NOTHING = {"states": 0, "jobs": 0, "signals": 0}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    home = tmp_path_factory.mktemp("pruned")
    (home / "prompts").mkdir()
    with SignalServer(home, BOTPLANE_PROMPT_DIR=home / "prompts") as server:
        yield server.start()


@pytest.fixture
def server(running):
    """With nothing to prune."""
    running.admin.post("/api/v1/prune", json={"before": "now"}).raise_for_status()
    return running


def now():
    return datetime.now(UTC).isoformat()


def work_status(server):
    moving = ("generated_at", "staleness_seconds", "snapshot_hash")
    return {key: value for key, value in server.get(SNAPSHOT).items() if key not in moving}


def rebuild(server, name):
    server.admin.post(f"/api/v1/projections/{name}/rebuild?wait=true").raise_for_status()


def test_a_save_goes_once_each_of_its_states_is_replaced(server):
    bot, before = Bot(server), stored(server, "states")
    bot.save(bot.item({"n": 0}), bot.item({"only": "here"}, "TSLA"))
    for n in range(1, 5):
        bot.save(bot.item({"n": n}))
    midway = now()
    for n in range(5, 8):
        bot.save(bot.item({"n": n}))

    assert prune(server, before="1h") == prune(server, before="99999999w") == NOTHING
    assert prune(server, "--dry-run") == NOTHING | {"states": 6}
    assert prune(server, before=midway) == NOTHING | {"states": 4}
    assert prune(server) == NOTHING | {"states": 2}
    assert stored(server, "states") == before + 2
    assert server.timeline(bot.slug).count("state.saved") == 2
    rebuild(server, "states")
    assert bot.accounts()[0]["botState"] == {"AAPL": {"n": 7}, "TSLA": {"only": "here"}}
    record = server.get("/api/v1/log", type="state.pruned")["items"][0]
    assert (record["actor"], record["data"]["messages"]) == ("admin-token", 2)


def test_states_go_with_their_bot_or_ticker_but_outlast_a_pause(server):
    deleted, narrowed, paused = bots = [Bot(server) for _ in range(3)]
    for bot in bots:
        bot.save(bot.item({"of": bot.slug}))
    server.admin.delete(bot_path(deleted.slug))
    narrowed.subscribe(tickers={"TSLA": {"quantity": 1}})
    paused.subscribe(active=False)
    paused.put_account(connected=False)

    assert prune(server) == NOTHING | {"states": 2}
    paused.subscribe(active=True)
    paused.put_account(connected=True)
    rebuild(server, "states")
    assert paused.state() == {"of": paused.slug}


def test_the_report_that_counts_stays_with_what_it_took_from_the_others(server):
    parent = order(server, 1, title="first", updated_at=5)
    order(server, 1, order_id=parent, title="second", updated_at=6)
    child = job(server, 1, "queued", updated_at=10, parent_job_id=parent)
    job(server, 1, "running", child, updated_at=30, parent_job_id=parent)
    job(server, 1, "failed", child, updated_at=20, created_at=1)
    server.wire().request(f"botplane.job.{child}", b"unreadable")
    before = work_status(server)
    assert before["workers"][0]["current"]["created_at"] == 10

    assert prune(server) == NOTHING | {"jobs": 4}
    assert (stored(server, "jobs"), work_status(server)) == (2, before)
    assert server.get("/api/v1/log/rejected", domain="jobs")["total"] == 0
    rebuild(server, "jobs")
    assert work_status(server) == before
    job(server, 1, "running", child, updated_at=40)
    assert work_status(server)["workers"][0]["current"]["created_at"] == 10


def test_a_signal_goes_only_when_nothing_more_can_happen_to_it(server):
    server.enable("chatgpt", "claude")
    done = server.finished(server.submit("a key"))["event_id"]
    server.providers.behave("anthropic", "unauthorized")
    lettered, resolved = (server.run_signal()["event_id"] for _ in range(2))
    path = f"/api/v1/dlq/{server.letters(resolved)[0]['id']}/resolve"
    server.admin.post(path, json={"resolution_note": "Seen"}).raise_for_status()
    with server.holding("anthropic"):
        at_work = server.submit()
        eventually(lambda: server.event(at_work)["decisions"])
        kept = [server.event(event_id) for event_id in (at_work, lettered)]

        assert prune(server) == NOTHING | {"signals": 7 + 8}
        assert [
            server.event(each["event_id"]) for each in server.get("/api/v1/events")["items"]
        ] == kept
        assert server.admin.get(f"/api/v1/events/{done}").status_code == 404
        assert server.get("/api/v1/decisions")["total"] == 2
        assert [each["event_id"] for each in server.get("/api/v1/dlq")["items"]] == [lettered]

    server.admin.post(f"/api/v1/dlq/{server.letters(lettered)[0]['id']}/retry").raise_for_status()
    eventually(lambda: len(server.event(lettered)["decisions"]) == 2)
    assert server.submit("a key", symbol="ETH") == done  # its key is free again
    assert [len(server.finished(each)["decisions"]) for each in (done, at_work)] == [2, 2]
    assert len(server.providers.calls) == 2 * 5 + 1


def test_instructions_are_stored_once_and_shown_in_full(server):
    prompt = server.home / "prompts/mine.md"
    prompt.write_text("The first prompt, for JSON")
    server.enable("chatgpt", "claude", prompt_path="mine.md")
    with listen(server.admin, "/api/v1/live", domain="signals") as live:
        server.run_signal()
        data = [e["data"] for _, e in take(live, 7) if e["type"] == "signal.model_decided"]
    assert data[0]["answer"]["shown"]["instructions"] == "The first prompt, for JSON"
    midway = now()
    server.run_signal(symbol="ETH")
    prompt.write_text("The second prompt, for JSON")
    server.run_signal(symbol="SOL")
    assert prune(server, before=midway) == NOTHING | {"signals": 7}

    given = sorted((call.instructions, call.text) for call in server.providers.calls[2:])
    decisions = server.get("/api/v1/decisions", since=midway)["items"]
    shown = [server.get(f"/api/v1/decisions/{each['id']}/prompt") for each in decisions]
    assert sorted((each["instructions"], each["data"]) for each in shown) == given
    browsed = server.get("/api/v1/log", type="signal.model_decided", limit=4)["items"]
    assert [each["data"]["answer"]["shown"] for each in browsed] == shown
    blocks = b"".join(path.read_bytes() for path in (server.data / "log").rglob("*.blk"))
    assert blocks.count(b"The first prompt") == 1


@pytest.mark.parametrize(
    "body",
    [
        {},
        *({"before": bad} for bad in ("6m", "30", 20260131, "-1d", "", True, "soon")),
        {"before": "20260131120000"},  # as milliseconds that is in 2612, and all would go
    ],
    ids=str,
)
def test_a_time_that_could_be_misread_is_refused(running, body):
    answer = running.admin.post("/api/v1/prune", json=body)
    assert (answer.status_code, answer.json()["detail"].split(":")[0]) == (422, "before")


def test_a_misspelt_dry_run_removes_nothing(running):
    body = {"before": "now", "dryrun": True}
    assert running.admin.post("/api/v1/prune", json=body).status_code == 422


def test_afterwards_the_tables_match_the_log_and_a_backup_restores(server, tmp_path):
    bot = Bot(server)
    for n in range(3):
        bot.save(bot.item({"n": n}))
        job(server, 2, job_id="restored", updated_at=n + 1)
    server.enable("gemini")
    server.run_signal()
    midway = now()
    server.run_signal()
    assert prune(server, before=midway) == {"states": 2, "jobs": 2, "signals": 5}
    assert_sound(server)

    assert server.cli("backup", tmp_path / "backup").returncode == 0
    (decision,) = server.get("/api/v1/decisions", since=midway)["items"]
    prompt = f"/api/v1/decisions/{decision['id']}/prompt"
    with Server(tmp_path / "restored") as restored:
        restored.data.mkdir()
        shutil.copy(server.data / "secrets.json", restored.data)
        shutil.copytree(fresh_folder() / "postgres", restored.data / "postgres")
        assert restored.cli("restore", tmp_path / "backup").returncode == 0
        restored.start()
        assert work_status(restored) == work_status(server)
        assert restored.get(prompt) == server.get(prompt)
        bot.client = restored.client({"x-api-key": bot.key["api_key"]})
        assert bot.state() == {"n": 2}
        assert_sound(restored)


def test_with_a_retention_it_happens_unasked(new_server):
    server = new_server(BOTPLANE_RETENTION_DAYS=1 / 86_400).start()
    for _ in range(3):
        job(server, 1, job_id="j")
    eventually(lambda: stored(server, "jobs") == 1)
