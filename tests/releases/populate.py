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


def send(signal_server, method, path, **body):
    """As the admin. A path with no leading slash is under /api/v1."""
    path = path if path.startswith("/") else f"/api/v1/{path}"
    response = signal_server.admin.request(method, path, json=body)
    assert response.is_success, (method, path, response.text)
    return response.json() if response.content else None


def logged(signal_server, event_type, count=1, **query):
    eventually(lambda: signal_server.get("/api/v1/log", type=event_type, **query)["total"] >= count)


def fleet(signal_server):
    about = {"exchange": "BINANCE", "symbol": "BTCUSDT", "runtime_mode": "PAPER"}
    more = {"instance_id": "inst-1", "timestamp": time.time(), "metadata": {"orders": [1, 2.5]}}
    for version in ("1.0", "1.1"):
        signal_server.beat(
            "trader", name="Trader", strategy_name="mm", version=version, **about | more
        )
    for status in ("RUNNING", "STOPPED", "RUNNING", "STOPPED"):
        signal_server.beat("stopped", status=status, runtime_mode="LIVE")
    signal_server.beat("eu/mm.1 é", status="WARMING", runtime_mode="SHADOW")
    for bot_id in ("stale", "muted", "deleted", "garbled"):
        signal_server.beat(bot_id)
    logged(signal_server, "bot.first_seen", bot_id="garbled")
    signal_server.beat("garbled", symbol="ETH")
    wire = signal_server.wire()
    for _ in range(10):
        wire.request("botplane.heartbeat.garbled", b"not json")
    wire.request("botplane.job.untitled", {"chat_id": 7})
    logged(signal_server, "bot.garbled")

    send(signal_server, "PUT", "bots/renamed", name="Before")
    send(signal_server, "PUT", "bots/renamed", name="Après", strategy_name="grid")
    send(signal_server, "POST", "bots/muted/mute")
    send(signal_server, "POST", "bots/stale/mute", seconds=3600)
    send(signal_server, "POST", "bots/stale/unmute")
    revoked, working = (send(signal_server, "POST", "bots/trader/keys") for _ in range(2))
    send(signal_server, "DELETE", f"bots/trader/keys/{revoked['id']}")
    return {"working-key": working["api_key"], "revoked-key": revoked["api_key"]}


def commands(signal_server):
    def issue(command_id, command_type, *acks, bot_id="trader", **fields):
        about = {"command_id": command_id, "command_type": command_type, "bot_id": bot_id}
        send(signal_server, "POST", "/commands", **about | {"expires_at": time.time() + 3} | fields)
        for status in acks:
            ack = {"status": status, "reason": f"It is {status.lower()}", "claim": "5f2c"}
            send(signal_server, "POST", f"/commands/{command_id}/ack", **ack)

    issue("completed", "SET_MODE", "ACCEPTED", "COMPLETED", payload={"mode": "PAPER"})
    issue("failed", "FLATTEN", "ACCEPTED", "FAILED", instance_id="inst-1")
    issue("accepted", "RESTART", "ACCEPTED")
    issue("late", "START", "REJECTED_EXPIRED")
    issue("duplicate", "CANCEL_ALL", "REJECTED_DUPLICATE")
    issue("pending", "SYNC_BALANCE", expires_at="9000-01-01T00:00:00Z")
    issue("revoked", "STOP", bot_id="deleted")
    send(signal_server, "DELETE", "bots/deleted")
    issue("expired", "SAFE_MODE")
    eventually(lambda: signal_server.get("/commands/expired")["status"] == "EXPIRED")


def incidents(signal_server, webhook):
    logged(signal_server, "alert.failed")
    webhook.status = 200
    logged(signal_server, "incident.opened", bot_id="trader")
    last = signal_server.get("/api/v1/log", domain="heartbeats", bot_id="trader")["items"][0]
    signal_server.beat(**last["data"])
    logged(signal_server, "incident.resolved", bot_id="trader")
    logged(signal_server, "incident.opened", 2, bot_id="trader")
    newest = signal_server.get("/api/v1/incidents", bot_id="trader")["items"][0]
    send(signal_server, "POST", f"incidents/{newest['id']}/ack")


def signals(signal_server):
    signal_server.enable("chatgpt", "claude", "gemini", max_tokens=900)
    send(signal_server, "POST", "llm-configs/chatgpt/test")
    send(signal_server, "POST", "llm-configs/claude/disable")
    send(signal_server, "DELETE", "llm-configs/gemini")
    assert (
        signal_server.finished(signal_server.submit("once", source="trader"), 90)["status"]
        == "PUBLISHED"
    )
    assert signal_server.run_signal(entry_price=10**7)["status"] == "REJECTED"
    assert signal_server.run_signal(symbol="NOPE")["status"] == "FAILED"

    signal_server.providers.behave("openai", "overloaded")
    closing = signal_server.run_signal(event_type="CLOSE_SIGNAL", signal_direction="close_long")
    signal_server.providers.behave("openai", "ok")
    send(signal_server, "POST", f"dlq/{signal_server.letters(closing['event_id'])[0]['id']}/retry")
    eventually(lambda: signal_server.letters(closing["event_id"], resolved=True))

    (letter,) = signal_server.letters(
        signal_server.run_signal(symbol="TYPO", source="other")["event_id"]
    )
    send(signal_server, "POST", f"dlq/{letter['id']}/resolve", resolution_note="No such market")


def jobs(signal_server):
    parent = order(signal_server, 7, order_id="order-1", title="Ship it", priority=1)
    order(signal_server, 7, "done", "order-2")
    job(signal_server, 7, "queued", "job-running", parent_job_id=parent)
    for state in ("running", "queued", "blocked", "done", "failed", "cancelled"):
        job(signal_server, 7, state, f"job-{state}", parent_job_id=parent, owner="agent", user_id=3)
    job(
        signal_server,
        -100123,
        "running",
        "job-qa",
        role="qa",
        live_phase="testing",
        live_workspace_slot=2,
    )


def accounts(signal_server, key):
    tickers = {"AAPL": {"quantity": 5, "extra_config": {"stop": 0.5}}, "MSFT": {"quantity": 1}}
    for number, account in enumerate(ACCOUNTS):
        about = {"account_number": str(number), "user_email": "ada@localhost", "broker": "tradier"}
        secret = {"access_token": "made-up-broker-token", "connected": True}
        send(signal_server, "PUT", f"broker-accounts/{account}", **about | secret)
        send(
            signal_server,
            "PUT",
            f"bots/trader/subscriptions/{account}",
            active=True,
            tickers=tickers,
        )
    send(signal_server, "DELETE", f"bots/trader/subscriptions/{ACCOUNTS[1]}")
    send(signal_server, "DELETE", f"broker-accounts/{ACCOUNTS[2]}")
    trader = signal_server.client({"x-api-key": key})
    (held,) = trader.get("/api/bots/trader").json()["userBrokerAccounts"]
    where = {"accountId": ACCOUNTS[0], "tickerId": held["userBotTickers"]["AAPL"]["tickerId"]}
    for state in ({"shares": 1}, {"shares": 5, "entry": 145.25, "open": True}):
        saved = trader.post("/api/bots/trader/state", json={"states": [where | {"state": state}]})
        assert saved.json()["success"]


def instances(signal_server):
    def reaches(number, status):
        eventually(lambda: signal_server.get(f"/api/v1/instances/{number}")["status"] == status, 60)

    send(
        signal_server,
        "PUT",
        "settings",
        brave_api_key="made-up-brave-key",
        default_cpu_limit="1500m",
    )
    send(
        signal_server,
        "POST",
        "instances",
        display_name="Alpha",
        anthropic_api_key="made-up-own-key",
    )
    for name in ("Broken", "Gone"):
        send(signal_server, "POST", "instances", display_name=name, memory_limit="2Gi")
    send(signal_server, "PUT", "instances/1/config", config='{"mode":  "careful", "size": 1.50}')
    for action, status in (("stop", "stopped"), ("start", "running"), ("restart", "running")):
        send(signal_server, "POST", f"instances/1/{action}")
        reaches(1, status)
    logged(signal_server, "incident.opened", bot_id="bot-broken")
    send(signal_server, "POST", "instances/2/stop")
    reaches(2, "stopped")
    send(signal_server, "DELETE", "instances/3")
    logged(signal_server, "instance.removed")


def ssh(signal_server, sshd):
    def succeeds(action):
        return send(signal_server, "POST", f"instances/1/{action}")["success"]

    sshd.install(send(signal_server, "PUT", "instances/1/ssh-target", **sshd.target)["public_key"])
    assert succeeds("ssh-test")
    signal_server.settle()
    assert send(signal_server, "POST", "ssh-audit-logs/purge?days=0")["deleted"]
    assert succeeds("ssh-reconnect")
    assert succeeds("rotate-ssh-key")
    logged(signal_server, "ssh.key_dropped")
    send(signal_server, "PUT", "instances/1/ssh-allowed-ips", allowed_ips="127.0.0.9/29, ::1")
    assert not succeeds("ssh-test")
    send(signal_server, "POST", "instances/1/stop")
    eventually(lambda: signal_server.get("/api/v1/instances/1")["status"] == "stopped")
    eventually(lambda: signal_server.get("/api/v1/ssh-status")["disconnected"] == 2)


def users(signal_server):
    ada, grace, gone = (
        send(signal_server, "POST", "users", username=name, password=PASSWORD)["id"]
        for name in ("ada", "grace", "gone")
    )
    send(signal_server, "PUT", f"users/{ada}/instances", instance_ids=[1])
    send(signal_server, "PUT", f"users/{grace}/role", role="admin")
    send(signal_server, "DELETE", f"users/{gone}")
    client = log_in(signal_server, "ada")
    change = {"current_password": PASSWORD, "new_password": "battery staple"}
    client.post("/api/v1/auth/change-password", json=change).raise_for_status()
    client.post("/api/v1/auth/logout").raise_for_status()
    return {"ada": change["new_password"], "grace": PASSWORD}


def populate(signal_server, webhook, sshd):
    """Returns the bot's keys and the users' passwords."""
    webhook.status = 400
    keys = fleet(signal_server)
    commands(signal_server)
    incidents(signal_server, webhook)
    signals(signal_server)
    jobs(signal_server)
    accounts(signal_server, keys["working-key"])
    instances(signal_server)
    ssh(signal_server, sshd)
    passwords = users(signal_server)
    for bot in signal_server.get("/bots")["items"]:
        if bot["last_seen"] and bot["state"] != "STOPPED":
            logged(signal_server, "bot.went_stale", bot_id=bot["bot_id"])
    return {"keys": keys, "passwords": passwords, "replaced_password": PASSWORD}
