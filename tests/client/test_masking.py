"""What text becomes before it leaves a bot."""

import json
import time
from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botplane.client import Config
from botplane.client.messages import Messages
from botplane.core.scrubbing import mask, secrets_in

URL = "http://127.0.0.1:9"
KEY = "Zq8vLm2Xw9Rt4Kp7Hs3Nb6Yd"


@pytest.fixture(scope="module")
def messages():
    return Messages(Config(url=URL, api_key=KEY, send_messages=True))


def raised(error, cause=None):
    try:
        raise error from cause
    except BaseException:
        return error


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("https://u:pw@x.test/a?sig=1#top failed", "https://*@x.test/a?* failed"),
        ("postgresql+asyncpg://u:p@s/s@db:5432/x", "postgresql+asyncpg://*@db:5432/x"),
        ("postgres://u:p#s?s@db/x", "postgres://*"),
        ("redis://:pw@db and nats://t0ken@q:4222", "redis://*@db and nats://*@q:4222"),
        ("with url: /v3/order?signature=ab (Caused by", "with url: /v3/order?* (Caused by"),
        ("url='wss://x.test?abcdef'", "url='wss://x.test?*'"),
        ("(https://x.test/cb#abcdef).", "(https://x.test/cb#*)."),
        ("x.test/v1?key=abc", "x.test/v1?*"),
        ('/t?symbols=["A","B"]&sig=abc', "/t?*"),
        ("'/t?note=a b&sig=abc'", "'/t?* b&*'"),
        (r'"https:\/\/u:pw@x.test\/a?sig=1"', r'"https:\/\/*@x.test\/a?*"'),
    ],
)
def test_urls_lose_their_credentials_queries_and_fragments(text, expected):
    assert mask(text, ()) == expected.replace("*", "[masked]")


def test_ordinary_text_stays_as_it_is():
    environment = {"USE_KEY": "1", "HAS_TOKEN": "true", "A_SECRET": "", "B_SECRET": "False"}
    environment |= {"PWD": "/srv/trading/bots", "KEY_FILE": "/srv/trading/bots/id"}
    environment |= {"TOKEN_SYMBOL": "BTC/USD", "HOOK_SECRET": "https://hooks.test/abcdefgh"}
    text = (
        "Is 1 BTC/USD true? False: order #12 of a@b.test, P&L=3, in /srv/trading/bots, "
        "from wss://stream.test:9443/ws/btcusdt@trade and https://x.test/@me"
    )
    assert mask(text, secrets_in(environment)) == text


@pytest.mark.parametrize(
    "name",
    ["A_KEY", "a_token", "A_Secret", "PGPASSWORD", "DB_PASS", "API_KEY_2", "AUTH_TOKEN_READ"],
)
def test_variables_are_secret_by_their_names(name):
    assert mask(f"bad {KEY}!", secrets_in({name: f"{KEY}\n"})) == "bad [masked]!"


@pytest.mark.parametrize("secret", ["a+b/c= d", "it's\\é\n\"x", "k9x2", f"{KEY}/+={KEY[::-1]}"])
def test_a_secret_is_masked_however_it_is_escaped(secret):
    spellings = [secret, quote(secret), quote(secret, safe=""), quote_plus(secret)]
    spellings += [repr(secret)[1:-1], repr(secret.encode())[2:-1], json.dumps(secret)[1:-1]]
    for spelling in spellings:
        assert mask(f"<{spelling}>", [secret]) == "<[masked]>"


def test_secrets_come_from_the_config_and_from_variables_past_and_present(monkeypatch):
    monkeypatch.setenv("EARLY_KEY", "first-one")
    monkeypatch.setenv("DATABASE_URL", "postgres://u:second%2Fone@db/x")
    messages = Messages(Config(url=URL, nats_url="nats://bot:third-one@q", read_token="fourth"))
    monkeypatch.delenv("EARLY_KEY")
    monkeypatch.setenv("LATE_KEY", "fifth-\udcff")
    text = "first-one second/one third-one fourth fifth-\udcff"
    assert messages.own(text).split() == ["[masked]"] * 5


def test_no_cut_leaves_a_part_of_a_secret(messages):
    for padding in range(400, 720, 7):
        text = f"{'.' * padding} {KEY} https://u:Zq8@x.test {'.' * 900}"
        assert "Zq" not in messages.own(text) + messages.crash(ValueError(text))
    assert "Zq" not in messages.crash(ValueError(f"/a?b={'1' * 99_999}Zq and more"))


class Unprintable(Exception):
    def __str__(self):
        raise SystemExit


@pytest.mark.parametrize(
    ("error", "last_line"),
    [
        (ValueError(), "ValueError"),
        (ValueError("one\r\n  two\u2028three\n"), "ValueError: one two three"),
        (ValueError("a\0b\ud800"), r"ValueError: a\x00b\ud800"),
        (Unprintable(), "Unprintable: <str() failed>"),
        (SystemExit(3), "SystemExit: exit status 3"),
        (SystemExit("why"), "SystemExit: why"),
        (
            ExceptionGroup("two", [ExceptionGroup("one", [KeyError("a")]), OSError(KEY)]),
            "ExceptionGroup: two (2 sub-exceptions): KeyError: 'a'; OSError: [masked]",
        ),
    ],
    ids=["empty", "lines", "unstorable", "no str", "status", "exit text", "group"],
)
def test_the_last_line_is_the_type_and_the_text(messages, error, last_line):
    assert messages.crash(raised(error)).splitlines()[-1] == last_line


@pytest.mark.parametrize("filler", ["é", "line\n", "/", "://a:", "?", "\0", "a..."])
def test_a_huge_text_keeps_both_ends_and_takes_no_time(messages, filler):
    text = f"start {filler * 2_000_000} end"
    started = time.process_time()
    message = messages.crash(raised(ValueError(text), raised(OSError(text))))
    assert time.process_time() - started < 2
    assert len(message.encode()) <= 1024
    first, *_, last = message.splitlines()
    assert first.startswith("After OSError: start ")
    assert last.startswith("ValueError: start ")
    assert last.endswith(" end")


def test_a_huge_text_without_spaces_keeps_its_start(messages):
    error = ValueError('{"error":"margin","rows":[' + "1," * 99_999)
    assert messages.crash(error).startswith('ValueError: {"error":"margin"')


def test_a_chain_is_told_from_its_origin_even_if_it_is_a_circle(messages):
    first = TimeoutError(KEY)
    last = raised(RuntimeError("gave up"), raised(OSError("no answer"), first))
    first.__context__ = last
    lines = messages.crash(last).splitlines()
    assert lines[:2] == ["After TimeoutError: [masked]", "After OSError: no answer"]
    assert lines[2].startswith('  File "client/test_masking.py", line ')
    assert lines[3:] == ["RuntimeError: gave up"]


@given(text=st.text(st.characters(exclude_categories=())), times=st.integers(1, 300))
def test_any_text_can_be_stored(messages, text, times):
    for message in (messages.own(text * times) or "", messages.crash(OSError(text * times))):
        assert len(message.encode()) <= 1024
        assert "\0" not in message


def test_a_switch_that_cannot_be_read_is_not_taken_for_on(monkeypatch):
    with pytest.raises(ValueError, match="send_messages"):
        Config(url=URL, send_messages="false")
    monkeypatch.setenv("BOTPLANE_SEND_MESSAGES", "never")
    with pytest.raises(ValueError, match="BOTPLANE_SEND_MESSAGES must be true or false"):
        Config(url=URL)
