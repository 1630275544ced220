"""The bot data contract, and the routes that give a bot its accounts."""

import json
import re
import shutil
import subprocess
import sys
import uuid
from pathlib import Path
from unittest.mock import ANY

import pytest

from tests.support.accounts import ACCOUNT, TICKERS, TOKEN, Bot
from tests.support.backends import sql
from tests.support.outages import postgres_down
from tests.support.programs import needs
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]


class IsUuid:
    def __eq__(self, other):
        return str(uuid.UUID(other)) == other


@pytest.fixture
def bot(server):
    return Bot(server)


def test_the_contracts_example(bot):
    state = {"lastPrice": 150.25, "position": "long", "entryPrice": 145.00}
    assert bot.save(item := bot.item(state)) == {
        "success": True,
        "summary": {"total": 1, "succeeded": 1, "failed": 0},
        "results": [{"status": "success", "data": item}],
    }
    response, some_id = bot.client.get(bot.path), IsUuid()
    ids = {"userBotTickerId": some_id, "tickerId": some_id, "status": "active"}
    assert response.headers["content-type"] == "application/json"
    assert response.json() == {
        "botId": some_id,
        "botSlug": bot.slug,
        "userBrokerAccounts": [
            {
                "id": bot.account,
                "accountNumber": "123456789",
                "user": {"id": some_id, "email": "user@example.com"},
                "authorization": {"id": some_id, "accessToken": ANY, "broker": "tradier"},
                "userBotTickers": {
                    "AAPL": ids | {"quantity": 100, "extraConfig": {"customSetting": "value"}},
                    "TSLA": ids | {"quantity": 50, "extraConfig": None},
                },
                "botState": {"AAPL": state, "TSLA": {}},
            }
        ],
    }
    assert '"quantity":100,' in response.text
    bot.subscribe()
    bot.put_account(access_token=TOKEN)
    assert bot.client.get(bot.path).text == response.text


INVALID_SLUG = (
    "Invalid slug format. Only alphanumeric characters, hyphens, and underscores are allowed."
)


@pytest.mark.parametrize(("method", "rest"), [("GET", ""), ("POST", "/state")])
def test_each_error_body_in_the_order_of_the_checks(server, bot, method, rest):
    def answer(slug, key=None):
        response = server.anyone.request(
            method, f"/api/bots/{slug}{rest}", headers={"x-api-key": key or ""}
        )
        return response.status_code, response.json()

    for slug in ("my%20bot", "a.b", "a%2Fb", "bot%0A", "%ff", "%C3%A9", "%00"):
        assert answer(slug) == (400, {"error": INVALID_SLUG, "code": "BAD_REQUEST"})
    assert answer("my-bot") == (401, {"message": "API key required. Include x-api-key header."})
    missing = {"error": "Bot with slug 'my-bot' not found", "code": "NOT_FOUND"}
    assert answer("my-bot", "any") == answer("my-bot", bot.key["api_key"]) == (404, missing)
    assert answer("x" * 5000, "any")[0] == 404
    server.beat(just_heard := unique())
    for slug, key in ((bot.slug, "wrong"), (just_heard, bot.key["api_key"])):
        assert answer(slug, key) == (403, {"message": "Invalid API key for this bot"})


def test_other_errors_keep_the_contracts_shape(server, bot):
    for path in ("/api/bots", "/api/bots/"):
        response = bot.client.get(path)
        assert response.status_code == 400
        assert response.json() == {"error": "Bot slug is required", "code": "BAD_REQUEST"}
    for response, code in (
        (bot.client.delete(bot.path), "METHOD_NOT_ALLOWED"),
        (bot.client.get(f"{bot.path}/more"), "NOT_FOUND"),
        (bot.client.post(f"{bot.path}/state", content=b"{"), "BAD_REQUEST"),
        (bot.client.post(f"{bot.path}/state", json={"states": {}}), "BAD_REQUEST"),
        (bot.save_text(json.dumps({"x": "x" * 2**20})), "PAYLOAD_TOO_LARGE"),
    ):
        assert response.json() == {"error": ANY, "code": code}


def test_a_change_applies_to_the_next_request_and_state_outlasts_a_pause(server, bot):
    bot.save(bot.item({"n": 1}))
    for pause, resume in (
        (lambda: bot.subscribe(active=False), bot.subscribe),
        (lambda: bot.put_account(connected=False), bot.put_account),
    ):
        pause()
        assert bot.accounts() == []
        assert bot.save(bot.item({"n": 2}))["summary"]["failed"] == 1
        resume()
        assert bot.state() == {"n": 1}
    bot.subscribe(tickers={"AAPL": {"quantity": "0.5", "status": "Paused"}})
    (ticker,) = bot.accounts()[0]["userBotTickers"].values()
    assert (ticker["quantity"], ticker["status"], bot.state()) == (0.5, "paused", {"n": 1})

    server.admin.delete(bot_path(bot.slug, f"/keys/{bot.key['id']}"))
    assert bot.client.get(bot.path).status_code == bot.save_text("{}").status_code == 403


@pytest.mark.parametrize("what", ["ticker", "subscription", "account", "bot"])
def test_state_goes_with_what_it_belongs_to(server, bot, what):
    bot.save(bot.item({"n": 1}))
    if what == "ticker":
        bot.subscribe(tickers={})
    else:
        paths = {
            "subscription": bot.subscription_path,
            "account": bot.account_path,
            "bot": bot_path(bot.slug),
        }
        assert [server.admin.delete(paths[what]).status_code for _ in range(2)] == [204, 404]
        bot.register()
        bot.put_account(access_token=TOKEN)
        assert bot.accounts() == server.get(bot_path(bot.slug, "/subscriptions"))["items"] == []
    bot.subscribe()
    assert bot.state() == {}


def test_one_bots_key_never_reads_or_writes_anothers_data(server, bot):
    other = Bot(server)
    other.save(other.item({"theirs": 1}))
    assert bot.client.get(other.path).status_code == 403
    assert (
        bot.client.post(f"{other.path}/state", json={"states": [other.item({})]}).status_code == 403
    )
    assert bot.save(other.item({}))["results"][0]["status"] == "error"

    server.admin.put(
        bot_path(bot.slug, f"/subscriptions/{other.account}"), json={"tickers": TICKERS}
    )
    assert bot.save(other.item({"ours": 1}))["success"]
    assert other.state() == {"theirs": 1}
    assert "theirs" not in bot.client.get(bot.path).text


def test_items_succeed_or_fail_alone_and_the_later_of_two_stays(bot):
    good = bot.item({"n": 1})
    bad = [good | {"tickerId": "nothing"}, good | {"state": [1]}, {"state": {}}, None]
    saved = bot.save(good, *bad, bot.item({"n": 2}) | {"accountId": bot.account.upper()})
    assert (saved["success"], saved["summary"]) == (
        False,
        {"total": 6, "succeeded": 2, "failed": 4},
    )
    assert [list(result) for result in saved["results"][1:5]] == [["status", "error"]] * 4
    assert saved["results"][3]["error"].startswith("accountId: ")
    assert bot.state() == {"n": 2}


@pytest.mark.parametrize(
    "text",
    [
        '{"z":1,"a":{"":[]},"none":null,"yes":true}',
        f'{{"big":{10**400},"zero":-0,"whole":145.00}}',
        '{"long":0.12345678901234567890123,"tiny":1e-400,"large":1.7976931348623157E+308}',
        '{"текст":"日本語 🤖 \u2028 עברית \\"quoted\\" \\\\u0000 \\n \\u0001"}',
        '{"a":' * 61 + "1" + "}" * 61,
        f'{{"wide":"{"é" * 400_000}"}}',
    ],
    ids=range(6),
)
def test_state_comes_back_exactly_as_saved(bot, text):
    assert text in bot.save_text(text).text
    assert f'"AAPL":{text}' in bot.client.get(bot.path).text


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('{"x":NaN}', "states.0.state.x: must be a finite number"),
        ('{"x":1e999}', "states.0.state.x: must be a finite number"),
        ('{"x":"\\u0000"}', "states.0.state.x: must not contain a NUL"),
        ('{"x":"\\ud800"}', "states.0.state.x: must not contain a lone surrogate"),
        ('{"a":' * 62 + "1" + "}" * 62, "nested more than 64"),
        (f'{{"x":{"9" * 5000}}}', "too many digits"),
    ],
    ids=range(6),
)
def test_or_it_is_refused_with_the_reason_and_the_last_one_stays(bot, text, reason):
    bot.save(bot.item({"n": 1}))
    response = bot.save_text(text)
    assert response.status_code == 400
    assert reason in response.json()["error"]
    assert bot.state() == {"n": 1}


def test_the_admins_routes_and_no_token_in_clear_anywhere(server, bot):
    account = ACCOUNT | {"id": bot.account}
    assert server.get(bot.account_path.replace(bot.account, bot.account.upper())) == account
    assert account in server.get("/api/v1/broker-accounts", limit=1000)["items"]
    assert server.get(bot_path(bot.slug, "/subscriptions"))["items"] == [bot.subscribe()]
    assert bot.subscribe()["tickers"]["AAPL"]["ticker_id"] == bot.ticker_ids["AAPL"]

    new = f"/api/v1/broker-accounts/{uuid.uuid4()}"
    for response, status, detail in (
        (server.admin.put(new, json=ACCOUNT), 422, "access_token: "),
        (server.admin.put("/api/v1/broker-accounts/7", json=ACCOUNT), 422, "account_id: "),
        (server.admin.get(new), 404, "Broker account not found"),
        (
            server.admin.put(
                bot_path(bot.slug, f"/subscriptions/{new[-36:]}"), json={"tickers": {}}
            ),
            404,
            "Broker",
        ),
        (server.admin.get(bot_path("nobody", "/subscriptions")), 404, "Bot not found"),
        (
            server.admin.put(bot.subscription_path, json={"tickers": {"A": {"quantity": "NaN"}}}),
            422,
            "tickers.A.quantity",
        ),
    ):
        assert (response.status_code, response.json()["detail"][: len(detail)]) == (status, detail)

    bot.save(bot.item({"private": "position"}))
    log = server.admin.get("/api/v1/log?domain=accounts,states").text
    assert '"access_token":"[redacted]"' in log
    assert TOKEN not in log + bot.client.get(bot.path).text
    assert "position" not in log
    assert server.holds_in_clear(TOKEN) == []


def test_state_is_saved_while_postgres_is_down_and_survives_its_loss(new_server):
    server = new_server().start()
    bot = Bot(server)
    with postgres_down(server):
        assert bot.save(bot.item({"n": 1}))["success"]
        assert bot.client.get(bot.path).json() == {"error": ANY, "code": "SERVICE_UNAVAILABLE"}
    server.wait_until_ready()
    before = bot.client.get(bot.path).text
    assert bot.state() == {"n": 1}

    sql(server.database_url, "ALTER TABLE botplane_states_v1.states DROP COLUMN state")
    broken = bot.client.get(bot.path)
    assert broken.status_code == 500
    assert broken.json() == {"error": "Internal server error", "code": "INTERNAL_SERVER_ERROR"}

    server.stop()
    shutil.rmtree(server.data / "postgres")
    server.start()
    assert bot.client.get(bot.path).text == before


@needs("bash", "curl")
def test_the_manuals_example_bot_goes_on_where_it_left_off(server):
    (script,) = re.findall("```sh\n(.*?)```", (ROOT / "docs/bot-data.md").read_text(), re.DOTALL)
    env = server.environment | {
        "BOTPLANE_URL": server.url,
        "ADMIN_TOKEN": server.secrets["ADMIN_TOKEN"],
    }
    env["PATH"] = f"{Path(sys.executable).parent}:{env['PATH']}"
    script = script.replace("my-bot", unique())
    result = subprocess.run(
        ["bash", "-ec", script], env=env, cwd=ROOT, capture_output=True, text=True
    )
    assert result.stdout.splitlines()[-2:] == [
        "123456789 AAPL: {'rounds': 1, 'position': 100}",
        "123456789 AAPL: {'rounds': 2, 'position': 200}",
    ], result.stderr


def test_an_edit_does_not_undo_a_pause(server, bot):
    bot.put_account(connected=False)
    bot.subscribe(active=False)
    renamed = {name: value for name, value in ACCOUNT.items() if name != "connected"}
    assert server.admin.put(bot.account_path, json=renamed).json()["connected"] is False
    tickers = {"AAPL": {"quantity": 1, "extraConfig": {"a": 1}}}
    edited = server.admin.put(bot.subscription_path, json={"tickers": tickers}).json()
    assert (edited["active"], edited["tickers"]["AAPL"]["extra_config"]) == (False, {"a": 1})


def test_a_thousand_items_are_one_write(server, bot):
    assert bot.save(*(bot.item({"n": number}) for number in range(1000)))["success"]
    assert bot.state() == {"n": 999}
    eventually(lambda: server.timeline(bot.slug).count("state.saved") == 1)
