"""The SSH routes against the running server and a real sshd."""

import os
import shutil
import signal
import subprocess
from itertools import pairwise
from unittest.mock import ANY

import pytest

from botplane.consumers.ssh.link import backoff
from botplane.events.ssh import KeyActivated, KeyAdded, setup_subject
from tests.support.people import Person
from tests.support.sshd import needs_sshd, through
from tests.support.waiting import eventually

pytestmark = needs_sshd

AUDIT = "/api/v1/ssh-audit-logs"


def test_with_no_target_it_is_disconnected(host, box):
    nothing = {
        "connection_state": "disconnected",
        "health": None,
        "tunnels": [],
        "recent_events": [],
    }
    assert box.get("ssh-status") == nothing
    assert (box.get("tunnels"), box.get("ssh-events")) == ({"tunnels": []}, {"events": []})
    error = "SSH connection failed: the instance has no SSH target"
    failed = {
        "success": False,
        "latency_ms": 0,
        "tunnel_status": [],
        "command_test": False,
        "error": error,
    }
    assert box.post("ssh-test") == failed
    assert box.post("ssh-reconnect") == {"success": False, "message": error}
    assert host.admin.post(f"{box.path}/rotate-ssh-key").status_code == 503


def test_the_errors_of_each_route(host, box):
    gets = ("ssh-status", "ssh-events", "tunnels", "ssh-fingerprint", "ssh-allowed-ips")
    posts = ("ssh-test", "ssh-reconnect", "rotate-ssh-key")
    for method, rests in (
        ("GET", gets),
        ("POST", posts),
        ("PUT", ("ssh-allowed-ips", "ssh-target")),
    ):
        for rest in rests:
            for key, status in (("x", 400), (999999, 404)):
                body = {"allowed_ips": "", "host": "127.0.0.1"}
                response = host.admin.request(method, f"/api/v1/instances/{key}/{rest}", json=body)
                assert (response.status_code, response.json()) == (status, {"detail": ANY})
    for query in ("instance_id=x", "since=then", "limit=0", "offset=-1", "event_type=party"):
        assert host.admin.get(f"{AUDIT}?{query}").status_code == 400
    assert {host.admin.post(f"{AUDIT}/purge?days={days}").status_code for days in (-1, "x")} == {
        400
    }
    assert host.admin.put(f"{box.path}/ssh-target", json={"host": "a b"}).status_code == 400


def test_status_tunnels_dashboard_and_metrics(host, box):
    target = box.aim()
    assert target == box.sshd.target | {
        "authorized_keys_path": "~/.ssh/authorized_keys",
        "public_key": ANY,
    }
    assert "permission denied" in box.post("ssh-test")["error"]
    box.sshd.install(target["public_key"])
    tunnels = [
        {"service": "vnc", "healthy": True},
        {"service": "gateway", "healthy": False, "error": "connection refused"},
    ]
    assert box.post("ssh-test") == {
        "success": True,
        "latency_ms": ANY,
        "tunnel_status": tunnels,
        "command_test": True,
    }

    data, port = os.urandom(100_000), box.get("tunnels")["tunnels"][0]["local_port"]
    assert through(port, data) == data
    status = eventually(
        lambda: (s := box.get("ssh-status"))["tunnels"][0]["bytes_transferred"] == 200_000 and s
    )
    health = dict.fromkeys(
        ("connected_at", "last_health_check", "uptime_seconds", "successful_checks"), ANY
    )
    health |= {"failed_checks": 0, "healthy": True}
    tunnel = dict.fromkeys(
        ("local_port", "remote_port", "created_at", "last_check", "last_successful_check"), ANY
    )
    dead = {
        "last_error": "connection refused",
        "bytes_transferred": 0,
        "healthy": False,
        "last_successful_check": None,
    }
    states = ["disconnected", "connecting", "reconnecting", "connected"]
    assert status == {
        "connection_state": "connected",
        "health": health,
        "tunnels": [
            tunnel
            | {"service": "vnc", "last_error": "", "bytes_transferred": 200_000, "healthy": True},
            tunnel | {"service": "gateway"} | dead,
        ],
        "recent_events": [{"from": a, "to": b, "timestamp": ANY} for a, b in pairwise(states)],
    }
    listed = {"type": "reverse"} | dict.fromkeys(
        ("local_port", "remote_port", "started_at", "last_check"), ANY
    )
    assert box.get("tunnels")["tunnels"] == [
        listed | {"service": "vnc", "status": "active", "last_error": ""},
        listed | {"service": "gateway", "status": "closed", "last_error": "connection refused"},
    ]

    entries = len(box.audit())
    eventually(
        lambda: (
            box.get("ssh-status")["health"]["successful_checks"]
            > status["health"]["successful_checks"] + 2
        )
    )
    assert len(box.audit()) == entries
    for _ in range(6):
        assert box.post("ssh-reconnect") == {
            "success": True,
            "message": "SSH connection re-established successfully",
        }
    assert len(box.get("ssh-status")["recent_events"]) == 10
    assert through(port, b"again") == b"again"
    events = box.get("ssh-events", limit=3)["events"]
    assert [event["type"] for event in events] == ["connection", "disconnection", "reconnecting"]
    assert events[0] == {
        "instance_name": box.name,
        "type": "connection",
        "details": ANY,
        "timestamp": ANY,
    }

    other, person = host.create(), Person(host)
    names = {"instance_name": box.name, "display_name": box.instance["display_name"]}
    ours = {
        "instance_id": box.id,
        "instance_status": "running",
        "connection_state": "connected",
        "health": health,
    }
    assert host.get("/api/v1/ssh-status") == {
        "instances": [names | ours | {"tunnel_count": 2, "healthy_tunnels": 1}, ANY],
        **{"total_count": 2, "connected": 1, "reconnecting": 0, "failed": 0, "disconnected": 1},
    }
    labels = ["< 1h", "1\u20136h", "6\u201324h", "1\u20137d", "> 7d"]
    assert host.get("/api/v1/ssh-metrics") == {
        "uptime_buckets": [{"label": label, "count": int(label == "< 1h")} for label in labels],
        "health_rates": [names | {"success_rate": 1.0, "total_checks": ANY}],
        "reconnection_counts": [names | {"count": 6}],
    }
    person.assign(other["id"])
    assert [
        i["instance_id"] for i in person.client.get("/api/v1/ssh-status").json()["instances"]
    ] == [other["id"]]
    assert person.client.get("/api/v1/ssh-metrics").json()["health_rates"] == []

    host.admin.post(f"{box.path}/stop")
    assert box.reaches("disconnected")["tunnels"] == []
    with pytest.raises(ConnectionRefusedError):
        through(port, b"")


@pytest.mark.parametrize("how", ["killed", "frozen"])
def test_it_reconnects_tunnels_and_all(box, how):
    port = box.connect().reaches("connected")["tunnels"][0]["local_port"]
    box.sshd.kill() if how == "killed" else box.sshd.signal(signal.SIGSTOP)
    away = box.reaches("reconnecting")
    assert (away["health"]["healthy"], away["health"]["failed_checks"]) == (False, 1)
    assert not any(tunnel["healthy"] for tunnel in away["tunnels"])
    box.sshd.start() if how == "killed" else box.sshd.signal(signal.SIGCONT)
    assert box.reaches("connected")["tunnels"][0]["healthy"]
    assert through(port, b"back") == b"back"
    kinds = {entry["event_type"] for entry in box.audit(username="system")}
    assert kinds >= {"health_check", "disconnection", "reconnection", "connection", "tunnel_status"}


def test_a_login_that_can_run_no_command_is_no_connection(box):
    box.sshd.install('command="false" ' + box.aim()["public_key"])
    assert "status 1" in box.post("ssh-reconnect")["message"]
    assert box.get("ssh-status")["health"] is None


def test_after_ten_tries_it_has_failed_and_goes_on_slowly(box):
    assert [backoff(n)[1] for n in range(1, 12)] == [1, 2, 4, 8, 16, 16, 16, 16, 16, 60, 60]
    box.connect().sshd.kill()
    for _ in range(10):
        assert box.post("ssh-reconnect") == {
            "success": False,
            "message": "SSH connection failed: connection refused",
        }
    box.reaches("failed")
    assert box.audit(event_type="connection_failed", username="admin-token")

    def incidents(status):
        return box.host.get("/api/v1/incidents", bot_id=box.name, kind="ssh_failed", status=status)

    eventually(lambda: incidents("open")["total"] == 1)
    box.sshd.start()
    assert box.post("ssh-reconnect")["success"]
    eventually(lambda: incidents("resolved")["total"] == 1)


def test_a_changed_host_key_is_refused_and_audited_until_an_admin_accepts_it(box):
    box.connect().sshd.kill()
    box.sshd.new_host_key()
    box.sshd.start()
    (entry,) = eventually(lambda: box.audit(event_type="fingerprint_mismatch"))
    assert "expected SHA256:" in entry["details"]
    box.aim(host="localhost")
    assert box.post("ssh-test")["success"]
    box.aim()
    assert "fingerprint mismatch" in box.post("ssh-test")["error"]
    assert "fingerprint mismatch" in box.post("ssh-reconnect")["message"]
    assert box.get("ssh-status")["connection_state"] != "connected"
    box.aim(forget_host_key=True)
    assert box.post("ssh-reconnect")["success"]


def test_the_fingerprint_is_opensshs_and_a_key_that_does_not_match_it_is_not_used(host, box):
    public = box.connect().aim()["public_key"]
    listing = subprocess.run(
        ["ssh-keygen", "-lf", "-"], input=public, capture_output=True, text=True
    )
    expected = {
        "fingerprint": listing.stdout.split()[1],
        "algorithm": "ssh-ed25519",
        "verified": True,
    }
    assert box.get("ssh-fingerprint") == expected
    assert host.holds_in_clear(box.private_keys()[0].splitlines()[2]) == []

    about, wire = {"instance_id": box.id, "bot_id": box.name}, host.wire("botplane")
    wire.request(
        setup_subject(box.id),
        KeyAdded(
            **about, key={"fingerprint": "SHA256:x", "public": public, "private": ""}
        ).encode(),
    )
    wire.request(setup_subject(box.id), KeyActivated(**about, fingerprint="SHA256:x").encode())
    assert box.get("ssh-fingerprint") == expected | {"verified": False}
    refused = {"success": False, "message": "SSH key integrity check failed: fingerprint mismatch"}
    assert box.post("ssh-reconnect") == box.post("rotate-ssh-key") == refused
    assert len(box.audit(event_type="fingerprint_mismatch")) == 2


def test_allowed_ips(host, box):
    def put(text):
        return host.admin.put(f"{box.path}/ssh-allowed-ips", json={"allowed_ips": text})

    def ask(address, rest="ssh-test"):
        return person.client.post(f"{box.path}/{rest}", headers={"X-Forwarded-For": address}).json()

    box.connect()
    person = Person(host, "admin")
    assert box.get("ssh-allowed-ips") == {
        "instance_id": box.id,
        "allowed_ips": "",
        "normalized_list": "",
    }
    assert {
        put(bad).status_code for bad in ("10.0.0.0/33", "example.com", "10.0.0.1 10.0.0.2", ",")
    } == {400}
    given = "192.168.1.7/24, 2001:DB8::/32,::ffff:10.0.0.0/104"
    normal = {"allowed_ips": given, "normalized_list": "192.168.1.0/24,2001:db8::/32,10.0.0.0/8"}
    assert put(given).json() == box.get("ssh-allowed-ips") == normal | {"instance_id": box.id}

    assert all(
        ask(a)["success"]
        for a in ("192.168.1.200", "2001:db8::1", "10.1.1.1", "::ffff:192.168.1.1")
    )
    assert not any(
        ask("192.168.2.1", rest)["success"]
        for rest in ("ssh-test", "ssh-reconnect", "rotate-ssh-key")
    )
    entry = {
        "id": ANY,
        "instance_id": box.id,
        "instance_name": box.name,
        "event_type": "ip_restricted",
    }
    entry |= {
        "username": person.name,
        "source_ip": "192.168.2.1",
        "details": ANY,
        "duration_ms": 0,
        "created_at": ANY,
    }
    assert box.audit(event_type="ip_restricted") == [entry] * 3
    put("")
    assert ask("192.168.2.1")["success"]


def test_audit_filters_and_a_purge_that_outlasts_a_rebuild(host, box):
    def counters():
        status = box.get("ssh-status")
        return (
            status["recent_events"],
            status["health"]["connected_at"],
            host.get("/api/v1/ssh-metrics")["reconnection_counts"],
        )

    box.connect().post("ssh-reconnect")
    entries = box.audit()
    page = host.get(AUDIT, instance_name=box.name, limit=2, offset=1)
    assert page == {"entries": entries[1:3], "total": len(entries), "limit": 2, "offset": 1}
    assert (host.get(AUDIT)["limit"], host.get(AUDIT, limit=5000)["limit"]) == (50, 1000)
    assert box.audit(since=entries[3]["created_at"], until=entries[0]["created_at"]) == entries[1:3]

    before, total = counters(), host.get(AUDIT)["total"]
    assert host.admin.post(f"{AUDIT}/purge").json() == {"deleted": 0, "retention_days": 90}
    assert host.admin.post(f"{AUDIT}/purge?days=0").json() == {
        "deleted": total,
        "retention_days": 0,
    }
    assert counters() == before
    replay = ("replay", "ssh_audit", "ssh_journal")
    left = {"seq": 1, "next_by_subj": "botplane.ssh.audit.*"}
    assert "error" in host.wire("botplane").request("$JS.API.STREAM.MSG.GET.BOTPLANE_SSH", left)
    assert host.cli(*replay, "--verify").returncode == host.cli(*replay).returncode == 0
    assert (box.audit(), host.get("/api/v1/log", type="ssh.audited")["total"], counters()) == (
        [],
        0,
        before,
    )

    host.stop()
    shutil.rmtree(host.data / "postgres")
    host.start()
    box.reaches("connected")
    assert min(entry["id"] for entry in box.audit()) > entries[0]["id"]
    assert host.get("/api/v1/ssh-metrics")["reconnection_counts"] == before[2]
