"""Puts something of everything in a log, and leaves nothing that time would change."""

import time

from tests.support.jobs import job, order
from tests.support.people import PASSWORD, log_in
from tests.support.waiting import eventually

# No threshold is long enough for ever. So it is short, and every running bot has passed it.
FOR_READING = {
    "BOTPLANE_STALE_AFTER_SECONDS": 2,
    "BOTPLANE_SSH_AUDIT_RETENTION_DAYS": 36_500,
    "BOTPLANE_BASELINE_MODEL": "true",
    "BOT_STATUS_HTTP_SNAPSHOT_RPS": 0,
}
FOR_WRITING = FOR_READING | {
    "BOTPLANE_ALERT_GROUP_SECONDS": 0,
    "BOTPLANE_SIGNAL_MAX_DRIFT_BPS": 9000,
    "BOTPLANE_SSH_TUNNELS": "{}",
    "BOTPLANE_LOCAL_COMMAND": "sh -c 'test $BOTPLANE_BOT_ID != bot-broken && exec sleep 3600'",
}
ACCOUNTS = [f"550e8400-e29b-41d4-a716-44665544000{number}" for number in range(3)]


def send(desk, method, path, **body):
    """As the admin. A path with no leading slash is under /api/v1."""
    path = path if path.startswith("/") else f"/api/v1/{path}"
    response = desk.admin.request(method, path, json=body)
    assert response.is_success, (method, path, response.text)
    return response.json() if response.content else None


def logged(desk, event_type, count=1, **query):
    eventually(lambda: desk.get("/api/v1/log", type=event_type, **query)["total"] >= count)


def fleet(desk):
    about = {"exchange": "BINANCE", "symbol": "BTCUSDT", "runtime_mode": "PAPER"}
    more = {"instance_id": "inst-1", "timestamp": time.time(), "metadata": {"orders": [1, 2.5]}}
    for version in ("1.0", "1.1"):
        desk.beat("trader", name="Trader", strategy_name="mm", version=version, **about | more)
    for status in ("RUNNING", "STOPPED", "RUNNING", "STOPPED"):
        desk.beat("stopped", status=status, runtime_mode="LIVE")
    desk.beat("eu/mm.1 é", status="WARMING", runtime_mode="SHADOW")
    for bot_id in ("stale", "muted", "deleted", "garbled"):
        desk.beat(bot_id)
    logged(desk, "bot.first_seen", bot_id="garbled")
    desk.beat("garbled", symbol="ETH")
    wire = desk.wire()
    for _ in range(10):
        wire.request("botplane.heartbeat.garbled", b"not json")
    wire.request("botplane.job.untitled", {"chat_id": 7})
    logged(desk, "bot.garbled")

    send(desk, "PUT", "bots/renamed", name="Before")
    send(desk, "PUT", "bots/renamed", name="Après", strategy_name="grid")
    send(desk, "POST", "bots/muted/mute")
    send(desk, "POST", "bots/stale/mute", seconds=3600)
    send(desk, "POST", "bots/stale/unmute")
    revoked, working = (send(desk, "POST", "bots/trader/keys") for _ in range(2))
    send(desk, "DELETE", f"bots/trader/keys/{revoked['id']}")
    return {"working-key": working["api_key"], "revoked-key": revoked["api_key"]}


def commands(desk):
    def issue(command_id, command_type, *acks, bot_id="trader", **fields):
        about = {"command_id": command_id, "command_type": command_type, "bot_id": bot_id}
        send(desk, "POST", "/commands", **about | {"expires_at": time.time() + 3} | fields)
        for status in acks:
            ack = {"status": status, "reason": f"It is {status.lower()}", "claim": "5f2c"}
            send(desk, "POST", f"/commands/{command_id}/ack", **ack)

    issue("completed", "SET_MODE", "ACCEPTED", "COMPLETED", payload={"mode": "PAPER"})
    issue("failed", "FLATTEN", "ACCEPTED", "FAILED", instance_id="inst-1")
    issue("accepted", "RESTART", "ACCEPTED")
    issue("late", "START", "REJECTED_EXPIRED")
    issue("duplicate", "CANCEL_ALL", "REJECTED_DUPLICATE")
    issue("pending", "SYNC_BALANCE", expires_at="9000-01-01T00:00:00Z")
    issue("revoked", "STOP", bot_id="deleted")
    send(desk, "DELETE", "bots/deleted")
    issue("expired", "SAFE_MODE")
    eventually(lambda: desk.get("/commands/expired")["status"] == "EXPIRED")


def incidents(desk, pager):
    logged(desk, "alert.failed")
    pager.status = 200
    logged(desk, "incident.opened", bot_id="trader")
    last = desk.get("/api/v1/log", domain="heartbeats", bot_id="trader")["items"][0]
    desk.beat(**last["data"])
    logged(desk, "incident.resolved", bot_id="trader")
    logged(desk, "incident.opened", 2, bot_id="trader")
    newest = desk.get("/api/v1/incidents", bot_id="trader")["items"][0]
    send(desk, "POST", f"incidents/{newest['id']}/ack")


def signals(desk):
    desk.enable("chatgpt", "claude", "gemini", max_tokens=900)
    send(desk, "POST", "llm-configs/chatgpt/test")
    send(desk, "POST", "llm-configs/claude/disable")
    send(desk, "DELETE", "llm-configs/gemini")
    assert desk.finished(desk.submit("once", source="trader"), 90)["status"] == "PUBLISHED"
    assert desk.run_signal(entry_price=10**7)["status"] == "REJECTED"
    assert desk.run_signal(symbol="NOPE")["status"] == "FAILED"

    desk.providers.behave("openai", "overloaded")
    closing = desk.run_signal(event_type="CLOSE_SIGNAL", signal_direction="close_long")
    desk.providers.behave("openai", "ok")
    send(desk, "POST", f"dlq/{desk.letters(closing['event_id'])[0]['id']}/retry")
    eventually(lambda: desk.letters(closing["event_id"], resolved=True))

    (letter,) = desk.letters(desk.run_signal(symbol="TYPO", source="other")["event_id"])
    send(desk, "POST", f"dlq/{letter['id']}/resolve", resolution_note="No such market")


def jobs(desk):
    parent = order(desk, 7, order_id="order-1", title="Ship it", priority=1)
    order(desk, 7, "done", "order-2")
    job(desk, 7, "queued", "job-running", parent_job_id=parent)
    for state in ("running", "queued", "blocked", "done", "failed", "cancelled"):
        job(desk, 7, state, f"job-{state}", parent_job_id=parent, owner="agent", user_id=3)
    job(desk, -100123, "running", "job-qa", role="qa", live_phase="testing", live_workspace_slot=2)


def accounts(desk, key):
    tickers = {"AAPL": {"quantity": 5, "extra_config": {"stop": 0.5}}, "MSFT": {"quantity": 1}}
    for number, account in enumerate(ACCOUNTS):
        about = {"account_number": str(number), "user_email": "ada@localhost", "broker": "tradier"}
        secret = {"access_token": "made-up-broker-token", "connected": True}
        send(desk, "PUT", f"broker-accounts/{account}", **about | secret)
        send(desk, "PUT", f"bots/trader/subscriptions/{account}", active=True, tickers=tickers)
    send(desk, "DELETE", f"bots/trader/subscriptions/{ACCOUNTS[1]}")
    send(desk, "DELETE", f"broker-accounts/{ACCOUNTS[2]}")
    trader = desk.client({"x-api-key": key})
    (held,) = trader.get("/api/bots/trader").json()["userBrokerAccounts"]
    where = {"accountId": ACCOUNTS[0], "tickerId": held["userBotTickers"]["AAPL"]["tickerId"]}
    for state in ({"shares": 1}, {"shares": 5, "entry": 145.25, "open": True}):
        saved = trader.post("/api/bots/trader/state", json={"states": [where | {"state": state}]})
        assert saved.json()["success"]


def instances(desk):
    def reaches(number, status):
        eventually(lambda: desk.get(f"/api/v1/instances/{number}")["status"] == status, 60)

    send(desk, "PUT", "settings", brave_api_key="made-up-brave-key", default_cpu_limit="1500m")
    send(desk, "POST", "instances", display_name="Alpha", anthropic_api_key="made-up-own-key")
    for name in ("Broken", "Gone"):
        send(desk, "POST", "instances", display_name=name, memory_limit="2Gi")
    send(desk, "PUT", "instances/1/config", config='{"mode":  "careful", "size": 1.50}')
    for action, status in (("stop", "stopped"), ("start", "running"), ("restart", "running")):
        send(desk, "POST", f"instances/1/{action}")
        reaches(1, status)
    logged(desk, "incident.opened", bot_id="bot-broken")
    send(desk, "POST", "instances/2/stop")
    reaches(2, "stopped")
    send(desk, "DELETE", "instances/3")
    logged(desk, "instance.removed")


def ssh(desk, sshd):
    def succeeds(action):
        return send(desk, "POST", f"instances/1/{action}")["success"]

    sshd.install(send(desk, "PUT", "instances/1/ssh-target", **sshd.target)["public_key"])
    assert succeeds("ssh-test")
    desk.settle()
    assert send(desk, "POST", "ssh-audit-logs/purge?days=0")["deleted"]
    assert succeeds("ssh-reconnect")
    assert succeeds("rotate-ssh-key")
    logged(desk, "ssh.key_dropped")
    send(desk, "PUT", "instances/1/ssh-allowed-ips", allowed_ips="127.0.0.9/29, ::1")
    assert not succeeds("ssh-test")
    send(desk, "POST", "instances/1/stop")
    eventually(lambda: desk.get("/api/v1/instances/1")["status"] == "stopped")
    eventually(lambda: desk.get("/api/v1/ssh-status")["disconnected"] == 2)


def users(desk):
    ada, grace, gone = (
        send(desk, "POST", "users", username=name, password=PASSWORD)["id"]
        for name in ("ada", "grace", "gone")
    )
    send(desk, "PUT", f"users/{ada}/instances", instance_ids=[1])
    send(desk, "PUT", f"users/{grace}/role", role="admin")
    send(desk, "DELETE", f"users/{gone}")
    client = log_in(desk, "ada")
    change = {"current_password": PASSWORD, "new_password": "battery staple"}
    client.post("/api/v1/auth/change-password", json=change).raise_for_status()
    client.post("/api/v1/auth/logout").raise_for_status()
    return {"ada": change["new_password"], "grace": PASSWORD}


def populate(desk, pager, sshd):
    """Returns the bot's keys and the users' passwords."""
    pager.status = 400
    keys = fleet(desk)
    commands(desk)
    incidents(desk, pager)
    signals(desk)
    jobs(desk)
    accounts(desk, keys["working-key"])
    instances(desk)
    ssh(desk, sshd)
    passwords = users(desk)
    for bot in desk.get("/bots")["items"]:
        if bot["last_seen"] and bot["state"] != "STOPPED":
            logged(desk, "bot.went_stale", bot_id=bot["bot_id"])
    return {"keys": keys, "passwords": passwords, "replaced_password": PASSWORD}
