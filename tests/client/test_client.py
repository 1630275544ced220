"""The client against a real botplane, with a network between them that can fail."""

import asyncio
import math
import signal
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from botplane.client import AsyncBot, Bot, Config, Refused, Unavailable, commands, outbox
from botplane.client import bot as bots
from tests.support.server import bot_path, clean_environment, unique
from tests.support.waiting import eventually, soon

EXAMPLES = Path(__file__).parents[2] / "examples"
TRADE = {"price": 42000, "size": 0.1}


def shown(signal_server, bot_id, **expected):
    def matches():
        bot = signal_server.get(bot_path(bot_id))
        assert {name: bot[name] for name in expected} == expected
        return bot

    return eventually(matches)


def command(signal_server, bot_id, command_type, seconds=60, **fields):
    shown(signal_server, bot_id)
    expires_at = (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()
    body = {"bot_id": bot_id, "command_type": command_type, "expires_at": expires_at, **fields}
    response = signal_server.admin.post("/commands", json=body)
    assert response.status_code == 202, response.text
    return response.json()


def reaches(signal_server, issued, status):
    """Returns the last ack's reason."""

    def reached():
        found = signal_server.get(f"/commands/{issued['command_id']}")
        assert found["status"] == status
        return found

    acks = eventually(reached)["acks"]
    return acks[-1]["reason"] if acks else None


def signals_from(signal_server, bot):
    signal_server.settle()
    return [
        event["event_id"] for event in signal_server.get("/api/v1/events", source=bot.id)["items"]
    ]


def heartbeats(signal_server, bot_id):
    """The oldest first."""
    signal_server.settle()
    found = signal_server.get("/api/v1/log", domain="heartbeats", bot_id=bot_id)["items"]
    return [entry["data"] for entry in reversed(found)]


def subscribed(signal_server, config):
    """A bot with a key and an account."""
    bot_id, account = unique(), uuid.uuid4()
    fields = {"account_number": "1", "user_email": "a@example.com", "broker": "b"}
    signal_server.admin.put(bot_path(bot_id), json={})
    signal_server.admin.put(
        f"/api/v1/broker-accounts/{account}", json=fields | {"access_token": "t"}
    )
    subscription = bot_path(bot_id, f"/subscriptions/{account}")
    signal_server.admin.put(
        subscription, json={"active": True, "tickers": {"AAPL": {"quantity": 5}}}
    )
    key = signal_server.admin.post(bot_path(bot_id, "/keys")).json()["api_key"]
    return bot_id, replace(config, api_key=key, ingest_token=""), subscription


@contextmanager
def script(config, *arguments, **variables):
    environment = clean_environment() | {
        **variables,
        "BOTPLANE_URL": config.url,
        "BOT_NATS_URL": config.nats_url,
        "BOTPLANE_INGEST_TOKEN": config.ingest_token,
        "AUTH_TOKEN_SUBMIT": config.submit_token,
        "AUTH_TOKEN_READ": config.read_token,
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, *arguments], env=environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def test_importing_it_loads_no_server_code():
    code = "import botplane.client, botplane.core.log.connection, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    ours = {name.split(".")[1] for name in loaded if name.startswith("botplane.")}
    assert ours == {"_moved", "client", "core", "events"}
    server = {"starlette", "uvicorn", "sqlalchemy", "asyncpg", "faststream", "structlog", "typer"}
    assert not server & set(loaded)


def test_mistakes_are_named_at_the_call(config, monkeypatch):
    for name in ("BOTPLANE_URL", "BOT_NATS_URL", "BOTPLANE_BOT_ID"):
        monkeypatch.delenv(name, raising=False)
    bot = Bot("b", config=config)
    mistakes = {
        "BOTPLANE_URL is not set": lambda: Bot("b"),
        "BOTPLANE_URL must": lambda: Config(url="localhost:8000"),
        "BOTPLANE_BOT_ID": lambda: Bot(config=config),
        "BOT_NATS_URL is not set": lambda: Bot("b", config=Config(url=config.url), over="nats"),
        "simbol": lambda: bot.update(simbol="BTC"),
        "metadata.pnl": lambda: bot.update(metadata={"pnl": math.nan}),
        "metadata": lambda: bot.update(metadata={"pnl": object()}),
        "entry_price": lambda: bot.signal("BTC", "long", price=-1, size=1),
        "state": lambda: bot.job("t", role="r", chat_id=1, state="asleep"),
        "STOP": lambda: bot.on(print),
        "`with` block": bot.tickers,
    }
    for named, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError, RuntimeError), match=named):
            mistake()
    assert config.ingest_token not in repr(config)


@pytest.mark.parametrize("over", ["http", "nats"])
def test_heartbeats_and_reports_arrive_and_a_clean_exit_says_stopped(signal_server, config, over):
    chat_id = uuid.uuid4().int >> 80
    with Bot(unique("a/b.. é*"), config=config, over=over, symbol="BTC") as bot:
        shown(signal_server, bot.id, state="RUNNING", symbol="BTC")
        bot.update(metadata={"pnl": 1.5})
        shown(signal_server, bot.id, symbol="BTC", metadata={"pnl": 1.5})
        order = bot.order("Ship", chat_id=chat_id, id=unique("o/.."))
        order.job("Wait", role="qa")
        order.job("Work", role="qa").update(state="running")
    assert signal_server.bot(bot.id)["state"] == "STOPPED"

    def counts():
        orders = signal_server.get("/api/v1/status/snapshot", chat_id=chat_id)["orders_active"]
        return [order["children_counts"] for order in orders] == [{"queued": 1, "running": 1}]

    eventually(counts)
    with pytest.raises(Unavailable, match="exited"):
        bot.signal("BTC", "long", **TRADE).result(0)


def test_a_crash_is_not_reported_as_a_stop(signal_server, config):
    with pytest.raises(ZeroDivisionError), Bot(unique(), config=config) as bot:
        print(1 / 0)
    assert signal_server.bot(bot.id)["state"] == "UNKNOWN"


@pytest.mark.parametrize("outage", ["reset", "silent", "busy"])
def test_an_outage_from_the_start_is_said_once_and_outlasted(
    signal_server, relay, relayed, outage, caplog
):
    relay.switch(outage)
    with Bot(unique(), config=relayed) as bot:
        stale = bot.signal("BTC", "long", **TRADE, within=0.3)
        fresh = bot.signal("BTC", "short", **TRADE, within=60)
        job = bot.job("Work", role="qa", chat_id=1)
        reports = [job.update(live_phase=str(number)) for number in range(100)]
        with pytest.raises(Unavailable, match="time ran out"):
            stale.result(20)
        assert not any(receipt.done() for receipt in (fresh, *reports))
        relay.switch("open")
        assert [fresh.result(20)] == signals_from(signal_server, bot)
        assert [receipt.result(20) for receipt in reports] == [None] * 100
        shown(signal_server, bot.id, state="RUNNING")
    assert caplog.text.count("heartbeats: botplane is unavailable") == 1


def test_a_full_queue_refuses_and_an_exit_does_not_wait_for_ever(relay, relayed, monkeypatch):
    monkeypatch.setattr(outbox, "CAPACITY", 3)
    monkeypatch.setattr(bots, "FLUSH_SECONDS", 0.1)
    relay.switch("silent")
    bot = Bot(unique(), config=relayed)
    *waiting, extra = (bot.signal("BTC", "long", **TRADE, within=600) for _ in range(4))
    assert "3 are waiting" in str(extra.exception(0))
    with bot:
        eventually(lambda: relay.connections >= 2)
    assert all("exited" in str(receipt.exception(0)) for receipt in waiting)
    eventually(lambda: not any(bot.id in thread.name for thread in threading.enumerate()))


def test_a_signal_whose_answer_is_lost_is_stored_once(signal_server, relay, relayed):
    lost = []
    relay.loses = lambda answer: b" 201 " in answer and len(lost) < 2 and not lost.append(answer)
    with Bot(unique(), config=relayed) as bot:
        event_id = bot.signal("BTC", "long", **TRADE, within=60).result(30)
    assert (len(lost), signals_from(signal_server, bot)) == (2, [event_id])


def test_a_frozen_server_does_not_find_a_stale_signal_on_waking(signal_server, config):
    with Bot(unique(), config=config) as bot:
        first = bot.signal("BTC", "long", **TRADE).result(20)
        signal_server.process.send_signal(signal.SIGSTOP)
        try:
            stale = bot.signal("BTC", "long", **TRADE, within=0.3).exception(20)
        finally:
            signal_server.process.send_signal(signal.SIGCONT)
        last = bot.signal("BTC", "long", **TRADE).result(20)
    assert isinstance(stale, Unavailable)
    assert signals_from(signal_server, bot) == [last, first]


def test_a_wrong_credential_is_named_once(signal_server, config, caplog):
    nats_url = config.nats_url.replace(config.ingest_token, "wrong")
    wrong = replace(
        config, ingest_token="wrong", nats_url=nats_url, submit_token="", read_token="x"
    )
    with (
        Bot("wrong", config=wrong, heartbeat_seconds=0.02) as bot,
        Bot("wrong", config=wrong, heartbeat_seconds=0.02, over="nats"),
    ):
        for _ in range(3):
            with pytest.raises(Refused, match="AUTH_TOKEN_SUBMIT is not set"):
                bot.signal("BTC", "long", **TRADE).result(20)
        with pytest.raises(Refused, match="AUTH_TOKEN_READ was refused"):
            next(bot.decisions())
        eventually(lambda: "NATS" in caplog.text and "INGEST" in caplog.text)
    assert sorted(record.getMessage().partition(" (")[0] for record in caplog.records) == [
        "wrong: heartbeats: BOTPLANE_INGEST_TOKEN was refused",
        "wrong: heartbeats: NATS refused the password in BOT_NATS_URL",
        "wrong: signals: AUTH_TOKEN_SUBMIT is not set",
    ]


async def test_decisions_come_once_each_across_outages(signal_server, config, relay, relayed):
    def decide():
        return signal_server.run_signal(symbol="AVAX")["event_id"]

    decide()  # before the call, so not wanted
    relay.switch("reset")
    async with AsyncBot(unique(), config=relayed) as bot:
        decisions, expected, got = bot.decisions(symbol="AVAX"), [], []
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(decisions), 0.01)
        for _ in range(2):
            expected.append(decide())
            relay.switch("open")
            expected.append(decide())
            got += [await anext(decisions), await anext(decisions)]
            relay.switch("reset")
        relay.switch("open")
        assert [decision.event_id for decision in got] == expected
        assert decisions.take() == []
        resumed = bot.decisions(symbol="AVAX", since=got[2].published_at)
        assert await anext(resumed) == got[3]
        asyncio.get_running_loop().call_soon(bot.stop)
        assert [decision async for decision in decisions] == []


def test_state_that_cannot_be_loaded_is_not_empty_state(signal_server, relay, relayed):
    bot_id, config, subscription = subscribed(signal_server, relayed)
    with Bot(bot_id, config=config) as bot:
        (ticker,) = bot.tickers()
        assert (ticker.symbol, ticker.quantity, ticker.state) == ("AAPL", 5, {})
        relay.switch("busy")
        with pytest.raises(Unavailable, match="not loaded"):
            bot.tickers(timeout=0.2)
        for held in range(50):
            ticker.state["held"] = held
            ticker.save()
        ticker.state["held"] = math.inf
        with pytest.raises(ValueError, match="held: must be a finite number"):
            ticker.save()
        relay.switch("open")
        (ticker,) = bot.tickers(timeout=30)
        assert ticker.state == {"held": 49}
        signal_server.admin.delete(subscription)
        with pytest.raises(Refused, match="not saved"):
            ticker.save().result(20)
    with (
        Bot(bot_id, config=replace(config, api_key="wrong")) as bot,
        pytest.raises(Refused, match="BOTPLANE_API_KEY was refused"),
    ):
        bot.tickers()


def test_each_command_is_acked_as_its_handler_fared(signal_server, config, monkeypatch):
    monkeypatch.setattr(commands, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(bots, "HANDLER_SECONDS", 0.1)
    bot_id, config, _ = subscribed(signal_server, config)
    bot, released = Bot(bot_id, config=config, instance_id=unique()), threading.Event()
    bot.on("SET_MODE")(lambda given: f"Now {given.payload['mode']}")
    bot.on("FLATTEN")(lambda _: 1 / 0)
    bot.on("CANCEL_ALL")(lambda _: released.wait(120))
    with bot:
        shown(signal_server, bot_id, state="RUNNING")
        slow = command(signal_server, bot_id, "CANCEL_ALL")
        done = command(signal_server, bot_id, "SET_MODE", payload={"mode": "LIVE"})
        assert reaches(signal_server, done, "COMPLETED") == "Now LIVE"
        assert "ZeroDivisionError" in reaches(
            signal_server, command(signal_server, bot_id, "FLATTEN"), "FAILED"
        )
        assert "no handler" in reaches(
            signal_server, command(signal_server, bot_id, "STOP"), "FAILED"
        )
        bot.update(version="2")
        shown(signal_server, bot_id, version="2")
        reaches(signal_server, slow, "ACCEPTED")
    assert "exited" in reaches(signal_server, slow, "FAILED")
    released.set()


def test_a_command_whose_acks_go_unanswered_runs_once(signal_server, relay, relayed):
    ran, answers = [], []

    def every_other(answer):
        return b" 202 " in answer and not answers.append(answer) and len(answers) % 2

    with Bot(unique(), config=relayed, heartbeat_seconds=600) as bot:
        bot.on("FLATTEN")(lambda given: ran.append(given.id))
        shown(signal_server, bot.id)
        relay.loses = every_other
        issued = [command(signal_server, bot.id, "FLATTEN") for _ in range(2)]
        for each in issued:
            reaches(signal_server, each, "COMPLETED")
        relay.loses = lambda answer: False
    assert len(answers) >= 4
    assert ran == [each["command_id"] for each in issued]


def test_a_command_that_expires_while_it_is_being_accepted_is_not_run(
    signal_server, relay, relayed
):
    ran = []
    with Bot(unique(), config=relayed, heartbeat_seconds=600) as bot:
        bot.on("FLATTEN")(ran.append)
        shown(signal_server, bot.id)
        relay.loses = lambda answer: b" 202 " in answer
        issued = command(signal_server, bot.id, "FLATTEN", seconds=2)
        eventually(lambda: datetime.now(UTC) > datetime.fromisoformat(issued["expires_at"]))
        relay.loses = lambda answer: False
        path = f"/commands/{issued['command_id']}"
        eventually(lambda: signal_server.get(path)["status"] in ("REJECTED_EXPIRED", "EXPIRED"))
    assert ran == []


async def test_a_blocked_event_loop_stops_no_heartbeat_and_runs_nothing_late(signal_server, config):
    ran = []
    async with AsyncBot(unique(), config=config, heartbeat_seconds=0.2) as bot:

        @bot.on("FLATTEN")
        async def flatten(given):
            ran.append((given.id, threading.current_thread()))

        late = command(signal_server, bot.id, "FLATTEN", seconds=2)  # nothing is awaited from here
        expiry = datetime.fromisoformat(late["expires_at"])
        eventually(
            lambda: datetime.fromisoformat(shown(signal_server, bot.id)["last_seen"]) > expiry
        )
        timely = command(signal_server, bot.id, "FLATTEN")
        await soon(lambda: ran)
    assert ran == [(timely["command_id"], threading.current_thread())]
    reaches(signal_server, timely, "COMPLETED")


def test_the_examples_decide_and_obey_and_outlast_a_restart(signal_server, config):
    with (
        script(config, EXAMPLES / "threaded_bot.py") as threaded,
        script(config, EXAMPLES / "async_bot.py") as asynchronous,
    ):
        assert threaded.stdout.readline().startswith("baseline ")
        assert asynchronous.stdout.readline().startswith("Submitted ")
        assert asynchronous.stdout.readline().startswith("baseline ")
        signal_server.stop()
        signal_server.start()
        signal_server.submit(symbol="SOL")
        assert asynchronous.stdout.readline().startswith("baseline ")
        assert "No new" in reaches(
            signal_server, command(signal_server, "threaded-bot", "SAFE_MODE"), "COMPLETED"
        )
        assert "Closed" in reaches(
            signal_server, command(signal_server, "async-bot", "FLATTEN"), "COMPLETED"
        )
        for bot_id, process in {"threaded-bot": threaded, "async-bot": asynchronous}.items():
            reaches(signal_server, command(signal_server, bot_id, "STOP"), "COMPLETED")
            assert process.wait(20) == 0
            assert "Traceback" not in process.stderr.read()
            assert signal_server.bot(bot_id)["state"] == "STOPPED"


def test_sigterm_is_a_clean_exit(signal_server, config):
    with (
        script(config, EXAMPLES / "threaded_bot.py") as threaded,
        script(config, EXAMPLES / "async_bot.py") as asynchronous,
    ):
        for bot_id, process in {"threaded-bot": threaded, "async-bot": asynchronous}.items():
            process.stdout.readline()
            shown(signal_server, bot_id, state="RUNNING")
            process.terminate()
            assert (process.wait(20), process.stderr.read()) == (0, "")
            assert signal_server.bot(bot_id)["state"] == "STOPPED"


async def test_an_async_bot_that_another_task_brings_down_has_crashed(signal_server, config):
    async def trade():
        async with AsyncBot(bot_id, config=config) as bot:
            entered.set()
            await bot.sleep(120)

    async def fail():
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(trade())
            await entered.wait()
            raise RuntimeError

    bot_id, entered = unique(), asyncio.Event()
    with pytest.raises(ExceptionGroup):
        await fail()
    shown(signal_server, bot_id, status="CRASHED")
    assert "a task beside it" in heartbeats(signal_server, bot_id)[-1]["message"]


CRASHING = """
import os, sys
from botplane.client import Bot

def balance(password="written-in-the-source"):
    raise OSError(f"{os.environ['exchange_key']} refused\\0 at https://x.test/a?signature=abc")

with Bot(sys.argv[1], over=sys.argv[2], message="All is well"):
    balance(password="written-in-the-source")
"""


@pytest.mark.parametrize("over", ["http", "nats"])
def test_a_crash_is_told_with_its_secrets_masked(signal_server, config, over, tmp_path):
    (program := tmp_path / "crashing.py").write_text(CRASHING)
    with script(config, program, bot_id := unique(), over, exchange_key="s3cr3t-value") as process:
        assert process.wait(60) == 1
        assert process.stderr.read().splitlines()[-1].startswith("OSError: s3cr3t-value refused")
    last = heartbeats(signal_server, bot_id)[-1]
    assert last["status"] == "CRASHED"
    assert last["message"].splitlines() == [
        f'  File "{tmp_path.name}/crashing.py", line 9, in <module>',
        f'  File "{tmp_path.name}/crashing.py", line 6, in balance',
        r"OSError: [masked] refused\x00 at https://x.test/a?[masked]",
    ]


def test_a_process_can_be_told_to_send_no_message(signal_server, config):
    variables = {"exchange_key": "s3cr3t-value", "BOTPLANE_SEND_MESSAGES": "False"}
    with script(config, "-c", CRASHING, bot_id := unique(), "http", **variables) as process:
        assert process.wait(60) == 1
    beats = heartbeats(signal_server, bot_id)
    assert beats[-1]["status"] == "CRASHED"
    assert not any("message" in beat for beat in beats)


def test_each_run_has_its_own_id_in_a_retry_loop_and_after_a_fork(signal_server, config):
    code = """if True:
        import contextlib, os, random, sys
        from botplane.client import Bot

        made_before = Bot(sys.argv[1])
        for code in (3, "why"):
            if not os.fork():
                random.seed(1)
                with made_before:
                    sys.exit(code)
            os.wait()
        for attempt in range(3):
            with contextlib.suppress(KeyError), Bot(sys.argv[1]):
                raise KeyError(attempt)
        with Bot(sys.argv[1], run_id="my-own"):
            sys.exit(0)
    """
    with script(config, "-c", code, bot_id := unique()) as process:
        assert process.wait(60) == 0
    runs = {beat["run_id"]: beat for beat in heartbeats(signal_server, bot_id)}
    assert runs.pop("my-own")["status"] == "STOPPED"
    assert [(beat["status"], beat["message"].splitlines()[-1]) for beat in runs.values()] == [
        ("CRASHED", "SystemExit: exit status 3"),
        ("CRASHED", "SystemExit: why"),
        *(("CRASHED", f"KeyError: {attempt}") for attempt in range(3)),
    ]


def test_a_message_of_its_own_is_masked_and_never_costs_the_heartbeat(signal_server, config):
    given = [
        (f"Two lines\nwith {config.ingest_token}", "Two lines\nwith [masked]"),
        ("a\0\udc00", r"a\x00\udc00"),
        (KeyError("caught"), "KeyError: 'caught'"),
        ("é" * 5000, "é" * 339 + " … " + "é" * 170),
        (None, None),
    ]
    with Bot(unique(), config=config) as bot:
        for version, (message, expected) in enumerate(given):
            bot.update(message=message, version=str(version))
            shown(signal_server, bot.id, version=str(version))
            assert heartbeats(signal_server, bot.id)[-1].get("message") == expected
    assert len({beat["run_id"] for beat in heartbeats(signal_server, bot.id)}) == 1


@pytest.mark.parametrize("send", [True, False])
def test_the_error_of_a_handler_is_masked_or_withheld(signal_server, config, send):
    class Unprintable(Exception):
        def __str__(self):
            raise TypeError

    def fail(given):
        if given.type == "STOP":
            raise Unprintable
        raise OSError(f"{config.read_token} at https://u:p@x.test/?sig=1")

    with Bot(unique(), config=replace(config, send_messages=send)) as bot:
        bot.on("FLATTEN")(bot.on("STOP")(fail))
        issued = [command(signal_server, bot.id, kind) for kind in ("FLATTEN", "STOP")]
        reasons = [reaches(signal_server, each, "FAILED") for each in issued]
    told = ["OSError: [masked] at https://[masked]@x.test/?[masked]", "Unprintable: <str() failed>"]
    assert reasons == (told if send else ["OSError", "Unprintable"])
