"""What each recipient of a target gets, from Apprise's own services over loopback."""

import re
import threading

import pytest
from apprise import Apprise

from botplane.adapters.notifications import Receipts, Target
from botplane.core.errors import Failed
from tests.support.recipients import Chat, MailServer

SLACK = "slack://xoxb-1234-1234-s3cret/#first/#second/#third"
DISCORD = f"discord://{'1' * 18}/{'s' * 64}"

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated")  # Apprise imports it


@pytest.fixture
def chat(monkeypatch):
    slack, discord = (type(Apprise.instantiate(url)) for url in (SLACK, DISCORD))
    with Chat() as chat:
        monkeypatch.setattr(slack, "api_url", f"http://{chat.address}/api/{{}}")
        monkeypatch.setattr(slack, "request_rate_per_sec", 0)
        monkeypatch.setattr(discord, "notify_url", f"http://{chat.address}/api/webhooks")
        yield chat


@pytest.fixture
def mail():
    with MailServer() as mail:
        yield mail


async def failure_of(url, receipts, body="text", **how):
    """From a new `Target` each time, as after a restart."""
    with pytest.raises(Failed) as raised:
        await Target(1, url).send("title", body, "failure", receipts, **how)
    return raised.value.message, raised.value.permanent


async def test_slack_channels_get_it_once_whether_another_is_gone_or_busy(chat):
    chat.refusals = {"#first": "channel_not_found", "#second": "ratelimited"}
    reason, permanent = await failure_of(SLACK, receipts := Receipts())
    assert ("channel_not_found" in reason, permanent) == (True, False)
    del chat.refusals["#second"]
    await Target(1, SLACK).send("title", "text", "failure", receipts)
    assert chat.asked == ["#first", "#second", "#third", "#second"]
    assert [channel for channel, _ in chat.taken] == ["#third", "#second"]

    assert await failure_of(SLACK, Receipts()) == (
        "The service answered channel_not_found. Other recipients took it",
        True,
    )


async def test_one_channels_404_does_not_cost_another_its_retry(chat):
    url = f"mmost://{chat.address}/s3cret?channels=a,b,c&retry=2"
    chat.refusals = {"a": 404, "b": 503}
    receipts = Receipts()
    assert await failure_of(url, receipts, "error=400") == (
        "The service answered 404; The service answered 503. Other recipients took it",
        False,
    )
    chat.refusals = {}
    await Target(1, url).send("title", "text", "failure", receipts)
    assert [channel for channel, _ in chat.taken] == ["c", "b"]


@pytest.mark.parametrize("query", ["to={0},{1},{2}", "to={2}&cc={0}&bcc={1}", "to={1}&cc={0},{2}"])
async def test_mail_goes_once_to_each_who_takes_it(mail, query):
    gone, busy, good = addresses = [f"{name}@example.com" for name in ("gone", "busy", "good")]
    url, mail.refusals = mail.url(query.format(*addresses)), {gone: 550, busy: 451}
    reason, permanent = await failure_of(url, receipts := Receipts())
    assert ("550" in reason, "451" in reason, "@" in reason, permanent) == (
        True,
        True,
        False,
        False,
    )
    del mail.refusals[busy]
    await Target(1, url).send("title", "text", "failure", receipts)
    assert [address for address, _ in mail.taken] == [good, busy]
    assert mail.asked.count(gone) == 1


async def test_a_recipient_that_hangs_keeps_it_from_no_other(chat):
    chat.refusals = {"#first": (hang := threading.Event())}
    assert await failure_of(f"{SLACK}?rto=0.5", Receipts()) == (
        "No answer came in time. Other recipients took it",
        False,
    )
    hang.set()
    assert [channel for channel, _ in chat.taken] == ["#second", "#third"]


async def test_an_attempt_that_was_given_up_goes_no_further_and_its_retry_does(chat):
    chat.refusals = {"#second": (hang := threading.Event())}
    reason, _ = await failure_of(SLACK, receipts := Receipts(), patience=1)
    assert reason == "No answer came within 1 s"
    hang.set()
    for thread in threading.enumerate():
        if thread.name == "alert to 1:slack":
            thread.join()
    assert [channel for channel, _ in chat.taken] == ["#first"]
    chat.refusals = {}
    await Target(1, SLACK).send("title", "text", "failure", receipts)
    assert [channel for channel, _ in chat.taken] == ["#first", "#second", "#third"]


async def test_each_piece_of_a_split_message_arrives(chat):
    url = f"mmost://{chat.address}/s3cret?channels=a,b&overflow=split"
    await Target(1, url).send("title", "word " * 1000 + "end", "failure")
    assert ["".join(chat.got(channel)).count("word") for channel in "ab"] == [1000, 1000]


PINGS = (
    "@everyone @here @channel @ALL (@ann) _@all x.@all <@123> <@!123> <@&456> <!channel> "
    "<!subteam^S1> &#64;all, from ops@example.com"
)


@pytest.mark.parametrize("form", ["", "?format=markdown"])
@pytest.mark.parametrize("url", [SLACK, DISCORD, "mmost://{}/s3cret"])
async def test_a_bots_text_pings_nobody_and_stays_readable(chat, url, form):
    await Target(1, url.format(chat.address) + form).send("title", PINGS, "failure")
    posted = chat.taken[0][1].replace("\\", "")
    assert re.findall(r"@(?!example)[\w!&]|<!|&#64;", posted) == []
    assert "ops@example.com" in posted
    assert "@everyone @here @channel @ALL (@ann)" in posted.replace("\u200b", "")


async def test_discord_is_not_pinged_from_within_a_word(chat):
    await Target(1, DISCORD).send("title", "one\\n@everyone two@here", "failure")
    assert re.findall("@[eh]", chat.taken[0][1]) == []


async def test_webhooks_and_mail_get_the_text_as_it_is(chat, mail):
    for url in (f"json://{chat.address}", mail.url("to=ops@example.com")):
        await Target(1, url).send("title", PINGS, "failure")
    assert chat.got(None, PINGS)
    assert mail.got("ops@example.com", PINGS)
