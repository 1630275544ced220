"""What one bot or agent may store."""

import asyncio

import pytest

from botplane import client
from botplane.core.log.log import Log
from botplane.core.log.runner import RuleRunner
from botplane.core.log.shared import SHARED
from botplane.http.quotas import ByteQuota, SharedCounters
from botplane.http.rates import MAX_NAMES, POOL_ALLOWANCES, ByteRate
from botplane.projections.storage.backlogs import DECISION_BYTES, SIGNAL_BYTES
from tests.support.accounts import Bot
from tests.support.disks import save_until_refused
from tests.support.jobs import JOB
from tests.support.server import Server
from tests.support.signals import EXAMPLE
from tests.support.waiting import eventually

BURST = 2 * 2**20
SLOW = 1  # byte a second


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = {
        "BOTPLANE_STORAGE_BURST_BYTES": BURST,
        "BOTPLANE_STORAGE_BYTES_PER_DAY": 86_400 * SLOW,
        "BOTPLANE_TRUSTED_PROXIES": "127.0.0.1",
        "RATE_LIMIT_ENABLED": "false",
    }
    with Server(tmp_path_factory.mktemp("rates"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


def test_a_bot_that_saves_too_much_is_told_to_wait_and_stops_no_other(server):
    offender, other = Bot(server), Bot(server)
    refusal, taken = save_until_refused(offender)
    assert (refusal.status_code, refusal.json()["code"]) == (429, "TOO_MANY_REQUESTS")
    assert set(refusal.json()) == {"error", "code"}
    assert int(refusal.headers["Retry-After"]) == pytest.approx(5 * 500_000 - BURST, rel=0.01)
    assert offender.state() == taken

    assert offender.save(offender.item(taken))["success"]
    assert offender.save(offender.item({"fits": "what the refusal left unspent"}))["success"]
    beat = offender.client.post("/ingest/heartbeat", json={"bot_id": offender.slug})
    assert beat.status_code == 202
    assert other.save(other.item(taken))["success"]


def test_the_client_waits_as_long_as_it_is_told_and_says_why(server):
    owner, refusals = Bot(server), 'botplane_storage_refusals_total{reason="rate"}'
    save_until_refused(owner)
    before = server.metric(refusals)
    config = client.Config(url=server.url, api_key=owner.key["api_key"])
    with client.Bot(owner.slug, config=config) as bot:
        ticker = bot.tickers()[0]
        ticker.state["noise"] = "x" * 500_000
        receipt = ticker.save()
        eventually(lambda: server.metric(refusals) > before)
        with pytest.raises(client.Unavailable, match=r"a save still waits .HTTP 429: Storage rate"):
            bot.tickers(timeout=1)
        bot.update(message="Still here")
        eventually(lambda: server.bot(owner.slug)["message"] == "Still here")
        assert not receipt.done()
    assert server.metric(refusals) == before + 1


def until_refused(send):
    taken = 0
    while (answer := send(taken)).is_success:
        taken += 1
    return answer, taken


def test_a_signal_counts_for_what_it_makes_botplane_store_and_a_repeat_for_nothing(server):
    for model in ("chatgpt", "claude", "gemini", "deepseek"):
        config = {"api_key": "sk-not-a-real-key-0000"}
        server.admin.put(f"/api/v1/llm-configs/{model}", json=config).raise_for_status()
    server.get("/api/v1/llm-configs")

    def submit(key, source="loud"):
        headers = {"X-Idempotency-Key": str(key)}
        return server.admin.post(
            "/api/v1/signals", json=EXAMPLE | {"source": source}, headers=headers
        )

    first = [submit(0).json() for _ in range(20)][-1]
    refusal, taken = until_refused(submit)
    assert taken == pytest.approx(BURST / (SIGNAL_BYTES + 4 * DECISION_BYTES), rel=0.03)
    error = refusal.json()["error"]
    assert (refusal.status_code, error["code"]) == (429, "RATE_LIMITED")
    assert error["retry_after"] == int(refusal.headers["Retry-After"]) > 0
    assert submit(0).json() == first
    assert submit("another", source="quiet").status_code == 201


def test_an_agent_is_its_role_on_its_machine(server):
    wide = dict.fromkeys(("request_type", "owner", "parent_job_id", "live_phase"), "𝄞" * 256)

    def report(number, role="loud", machine="2001:db8::"):
        headers = {"X-Forwarded-For": f"{machine}{number + 1:x}"}
        body = JOB | wide | {"role": role}
        return server.ingest.put(f"/api/v1/jobs/job-{number}", json=body, headers=headers)

    refusal, taken = until_refused(report)
    assert (refusal.status_code, set(refusal.json())) == (429, {"detail"})
    assert int(refusal.headers["Retry-After"]) > 0
    assert BURST / 5000 < taken < BURST / 4000
    assert report(0, role="quiet").status_code == 202
    assert report(0, machine="2001:db8:1::").status_code == 202


async def spend_all(quota, name, size=10_000):
    spent = 0
    while not await quota.spend("sender", name(spent), size):
        spent += size
    return spent


async def test_a_new_name_for_each_write_gains_little_and_costs_known_names_nothing():
    quota = ByteQuota(SLOW, BURST, None)
    assert not await quota.spend("sender", "known", 1000)
    assert BURST < await spend_all(quota, str) < 2 * BURST
    assert await spend_all(quota, lambda _: "known") > 0.98 * BURST


async def test_a_new_name_after_each_refusal_is_bounded_and_stops_no_light_user():
    quota = ByteQuota(SLOW, BURST, None)
    assert not await quota.spend("sender", "known", 1000)
    spent = [await spend_all(quota, lambda _, n=n: f"name {n}") for n in range(2 * MAX_NAMES)]
    assert POOL_ALLOWANCES * BURST < sum(spent) <= (POOL_ALLOWANCES + 1) * BURST
    assert await spend_all(quota, lambda _: "known", 500) > 0.9 * BURST / MAX_NAMES
    assert not await quota.spend("another sender", "name 0", BURST)


def test_the_wait_is_exact_and_a_name_that_is_not_used_gives_up_its_place():
    rate, allowances = ByteRate(100, 1000), None
    for number in range(MAX_NAMES):
        allowances, _ = rate.draw(allowances, str(number), 1, now=0)
    allowances, wait = rate.draw(allowances, "0", 1000, now=1)
    assert wait == 0
    assert [rate.draw(allowances, "0", 500, now)[1] for now in (1, 4, 6)] == [5, 2, 0]
    assert "new" not in rate.draw(allowances, "new", 1, now=3600)[0]["names"]
    assert list(rate.draw(allowances, "new", 1, now=90_000)[0]["names"]) == ["new"]


async def test_the_rate_holds_across_processes_which_seldom_ask(nats_url):
    await (log := Log([nats_url], [SHARED])).connect()
    quotas = [ByteQuota(1000, BURST, SharedCounters(log, RuleRunner(log))) for _ in range(3)]
    started = asyncio.get_running_loop().time()
    spent = sum(await asyncio.gather(*(spend_all(q, lambda _: "", 1000) for q in quotas * 2)))
    refilled = 1000 * (asyncio.get_running_loop().time() - started)
    assert 0.98 * BURST < spent <= BURST + refilled
    assert (await log.head(SHARED)).seq < spent / 1000 / 8
    await log.close()
