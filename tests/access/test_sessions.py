"""Users, sessions, and how soon a change to either takes effect."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from botplane.core.log.sealing import digest
from botplane.projections.access.state import User, Users
from botplane.rules import access as rules
from tests.support import sse
from tests.support.people import PASSWORD, Person, log_in
from tests.support.server import unique

LOGIN, ME, USERS = "/api/v1/auth/login", "/api/v1/auth/me", "/api/v1/users"


def attempt(server, name, password, **headers):
    return server.client().post(
        LOGIN, json={"username": name, "password": password}, headers=headers
    )


def socket(person, **options):
    cookie = {"Cookie": f"botplane_session={person.client.cookies['botplane_session']}"}
    url = person.server.url.replace("http", "ws") + "/api/v1/ws/stream"
    return connect(url, additional_headers=cookie, proxy=None, **options)


def test_logging_in_and_out(server):
    response = attempt(server, "Admin", server.secrets["BOTPLANE_ADMIN_PASSWORD"])
    assert response.json() == {"id": 1, "username": "admin", "role": "admin"}
    _, *attributes = response.headers["set-cookie"].lower().split("; ")
    assert set(attributes) == {"httponly", "samesite=lax", "path=/", "max-age=604800"}

    token = response.cookies["botplane_session"]
    client = server.client({"Cookie": f"botplane_session={token}"})
    assert client.get(ME).json() == response.json()
    assert server.holds_in_clear(token) == server.holds_in_clear("$argon2") == []
    assert 'botplane_session=""' in client.post("/api/v1/auth/logout").headers["set-cookie"]
    assert client.get(ME).status_code == 401
    for forged in ("1.", "1", "", "9" * 5000 + ".x", "².x"):
        assert (
            server.anyone.get(
                ME, headers={"Cookie": f"botplane_session={forged}".encode()}
            ).status_code
            == 401
        )


def test_users_are_listed_added_once_and_checked(server):
    person = Person(server)
    assert {"id": person.id, "username": person.name, "role": "user"} in server.get(USERS)
    for body, status in (
        ({"username": person.name.upper()}, 409),
        ({"username": " "}, 400),
        ({"password": "short"}, 400),
        ({"role": "king"}, 400),
    ):
        usual = {"username": unique(), "password": PASSWORD}
        assert server.admin.post(USERS, json=usual | body).status_code == status
    assigned = server.admin.put(f"{person.path}/instances", json={"instance_ids": [999999]})
    assert assigned.json() == {"detail": "instance_ids: there is no instance 999999"}
    assert [server.admin.delete(person.path).status_code for _ in range(2)] == [204, 404]
    assert Person(server).id > person.id
    assert server.holds_in_clear(PASSWORD) == []


def test_changing_your_password_ends_your_other_sessions(server):
    person, path = Person(server), "/api/v1/auth/change-password"
    other = log_in(server, person.name)
    change = {"current_password": PASSWORD, "new_password": "caf\u00e9 au lait"}
    assert person.client.post(path, json=change | {"current_password": "guess"}).status_code == 403
    assert person.client.post(path, json=change).status_code == 200
    assert (person.client.get(ME).status_code, other.get(ME).status_code) == (200, 401)
    assert attempt(server, person.name, PASSWORD).status_code == 401
    assert attempt(server, person.name, "cafe\u0301 au lait").status_code == 200


@pytest.mark.parametrize(
    ("method", "rest", "body", "status"),
    [
        ("DELETE", "", None, 401),
        ("PUT", "/role", {"role": "User"}, 403),
        ("POST", "/reset-password", {"password": "another one"}, 401),
    ],
)
def test_a_change_takes_effect_at_once_on_open_streams_too(server, method, rest, body, status):
    person, bystander = Person(server, "admin"), Person(server, "admin")
    with (
        sse.listen(person.client, "/api/v1/live") as stream,
        socket(person) as websocket,
        socket(bystander) as untouched,
    ):
        assert server.admin.request(method, person.path + rest, json=body).is_success
        assert person.client.get("/bots").status_code == status
        list(stream)  # it ends
        with pytest.raises(ConnectionClosed) as closing:
            websocket.recv(10)
        assert closing.value.rcvd.code == 1008
        untouched.send('{"type": "ping"}')
        assert json.loads(untouched.recv(10)) == {"type": "pong"}


def test_a_request_that_was_begun_before_the_removal_is_not_finished(server):
    person = Person(server, "admin")

    def slow_body():
        yield b" "
        server.admin.delete(person.path).raise_for_status()
        yield json.dumps({"username": unique(), "password": PASSWORD, "role": "admin"}).encode()

    assert person.client.post(USERS, content=slow_body()).status_code == 401


def test_another_origin_cannot_write_or_open_a_socket_with_the_cookie(server):
    person, path = Person(server, "admin"), f"/api/v1/bots/{unique()}"
    for origin in (
        "http://evil.example",
        "null",
        "http://127.0.0.1:1",
        server.url.replace("http", "https"),
    ):
        assert person.client.put(path, headers={"Origin": origin}).status_code == 403
        assert attempt(server, person.name, PASSWORD, Origin=origin).status_code == 403
    with pytest.raises(InvalidStatus, match="403"), socket(person, origin="http://evil.example"):
        pass
    assert person.client.put(path, headers={"Origin": server.url}).status_code == 200
    assert person.client.put(path).status_code == 200


def test_the_first_admin_throttling_https_restarts_and_the_command_line(new_server):
    settings = {
        "BOTPLANE_ADMIN_PASSWORD": "first password",
        "BOTPLANE_TRUSTED_PROXIES": "127.0.0.1",
    }
    server = new_server(**settings).start()
    admin = log_in(server, "admin", "first password")
    assert admin.delete(f"{USERS}/1").status_code == 409
    assert admin.put(f"{USERS}/1/role", json={"role": "user"}).json() == {
        "detail": "This is the last admin"
    }

    proxied = {
        "X-Forwarded-Proto": "https",
        "X-Forwarded-Host": "bots.example",
        "Origin": "https://bots.example",
    }
    assert "Secure" in attempt(server, "admin", "first password", **proxied).headers["set-cookie"]

    guesser = {"X-Forwarded-For": "10.0.0.9"}
    wrong = [attempt(server, name, "guess", **guesser) for name in ["nobody"] + ["admin"] * 5]
    assert {(r.status_code, r.text) for r in wrong} == {(401, wrong[0].text)}
    throttled = attempt(server, "admin", "first password", **guesser)
    assert (throttled.status_code, int(throttled.headers["retry-after"]) > 0) == (429, True)
    assert attempt(server, "admin", "first password").status_code == 200

    server.stop()
    server.settings["BOTPLANE_ADMIN_PASSWORD"] = "counts only once"
    server.start()
    assert admin.get(ME).status_code == 200
    assert attempt(server, "admin", "counts only once").status_code == 401

    def user(*arguments, typed=""):
        return server.cli("user", *arguments, typed=typed, forked=False)

    assert user("add", "ada", "--role", "admin", typed="her password\n").returncode == 0
    assert log_in(server, "ada", "her password").get(ME).json()["role"] == "admin"
    assert user("reset-password", "admin", typed="recovered!\n").returncode == 0
    assert (admin.get(ME).status_code, attempt(server, "admin", "recovered!").status_code) == (
        401,
        200,
    )
    assert user("reset-password", "nobody").stderr == "botplane: No user is named 'nobody'\n"
    assert user("list").stdout.split()[3:] == ["1", "admin", "admin", "2", "ada", "admin"]


def test_a_session_expires_and_a_password_that_was_reset_meanwhile_opens_none():
    now = datetime(2026, 1, 1, tzinfo=UTC)
    user = User(7, "ada", "user", "sealed", sessions={digest("7.token"): now})
    users = Users({7: user}, 7)
    assert users.in_session("7.token", now - timedelta(seconds=1)) == user
    assert users.in_session("7.token", now) is None
    with pytest.raises(rules.PasswordMoved):
        rules.log_in(users, replace(user, password="the one before"), "session", now)
