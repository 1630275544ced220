"""The instances contract against the running server: one suite, on both orchestrators."""

import json
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import ANY

import pytest

from tests.support import sse
from tests.support.hosts import INSTANCES, ClusterHost, LocalHost
from tests.support.people import Person, log_in
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

RESOURCES = {
    "cpu_request": "500m",
    "cpu_limit": "2000m",
    "memory_request": "1Gi",
    "memory_limit": "4Gi",
    "storage_clawdbot": "5Gi",
    "storage_homebrew": "10Gi",
    "storage_clawd": "5Gi",
    "storage_chrome": "5Gi",
}
DEFAULTS = {f"default_{name}": value for name, value in RESOURCES.items()}
NO_KEYS = dict.fromkeys(("anthropic_api_key", "openai_api_key", "brave_api_key"), "")
SETTINGS = "/api/v1/settings"


@pytest.fixture(scope="module", params=[LocalHost, ClusterHost])
def running_host(request, tmp_path_factory):
    with request.param(tmp_path_factory.mktemp("host")) as host:
        yield host.start()
        assert "Traceback" not in host.output


@pytest.fixture
def host(running_host):
    yield running_host
    running_host.clear()
    running_host.admin.put(SETTINGS, json=DEFAULTS | NO_KEYS).raise_for_status()


def lines(stream):
    return (frame["data"] for frame in stream if "data" in frame)


def restarted(host, name, before):
    return eventually(lambda: (now := host.run_of(name)) != before and now)


def test_the_life_of_bot_alpha(host):
    def state():
        return host.get("/bots", q="bot-alpha")["items"][0]["state"]

    admin = log_in(host, "admin", host.secrets["BOTPLANE_ADMIN_PASSWORD"])
    keys = {
        "anthropic_api_key": None,
        "openai_api_key": "sk-override-key-here",
        "brave_api_key": None,
    }
    response = admin.post(INSTANCES, json={"display_name": "Bot Alpha", **RESOURCES, **keys})
    assert response.status_code == 201
    named = {"id": ANY, "name": "bot-alpha", "display_name": "Bot Alpha"}
    named |= {"nodeport_chrome": 30100, "nodeport_terminal": 30101}
    urls = {
        f"vnc_{kind}_url": host.vnc_host
        and f"http://{host.vnc_host}:{port}/vnc.html?autoconnect=true"
        for kind, port in (("chrome", 30100), ("terminal", 30101))
    }
    assert response.json() == named | urls | {"status": "creating"}
    assert host.get(bot_path("bot-alpha"))["name"] == "Bot Alpha"

    path = f"{INSTANCES}/{response.json()['id']}"
    instance = {"path": path, "name": "bot-alpha"}
    overrides = {
        "has_anthropic_override": False,
        "has_openai_override": True,
        "has_brave_override": False,
    }
    listed = (
        named | RESOURCES | overrides | {"status": "running", "created_at": ANY, "updated_at": ANY}
    )
    assert (detail := host.reaches(instance, "running")) == listed | urls
    assert admin.get(INSTANCES).json() == [listed]
    host.act_as("bot-alpha")
    eventually(lambda: state() == "RUNNING")

    config = '{ "mode": "new",\n "api_key": "${ANTHROPIC_API_KEY}", "é": 1.10 }'
    assert admin.get(f"{path}/config").json() == {"config": "{}"}
    with sse.listen(admin, f"{path}/logs") as stream:
        assert "bot-alpha" in next(lines(stream))
        run = host.run_of("bot-alpha")
        changed = admin.put(f"{path}/config", json={"config": config})
        assert changed.json() == {"config": config, "restarted": True}
        run = restarted(host, "bot-alpha", run)
        assert host.reaches(instance, "running")["updated_at"] > detail["updated_at"]
        host.act_as("bot-alpha")
        assert next(line for line in lines(stream) if "mode" in line)
    assert admin.get(f"{path}/config").json()["config"] == host.config_of("bot-alpha") == config

    assert admin.post(f"{path}/restart").json() == {"status": "running"}
    restarted(host, "bot-alpha", run)

    assert (
        admin.post(f"{path}/stop").json()
        == admin.post(f"{path}/stop").json()
        == {"status": "stopped"}
    )
    assert state() == "STOPPED"
    host.reaches(instance, "stopped")
    assert host.run_of("bot-alpha") is None
    assert host.traces_of("bot-alpha")
    host.beat("bot-alpha")
    assert host.bot("bot-alpha")["state"] == "STOPPED"
    assert admin.put(f"{path}/config", json={"config": "{}"}).json()["restarted"] is False
    assert host.get(path)["status"] == "stopped"

    assert admin.post(f"{path}/start").json() == {"status": "running"}
    host.reaches(instance, "running")
    eventually(lambda: state() == "RUNNING")  # the sample bot's last word was STOPPED

    key = host.environment_of("bot-alpha")["BOTPLANE_API_KEY"]
    assert admin.delete(bot_path("bot-alpha")).status_code == 409
    with sse.listen(admin, f"{path}/logs", tail=0) as stream:
        deleted = admin.delete(path)
        list(stream)  # it ends
    assert (deleted.status_code, deleted.content) == (204, b"")
    assert admin.get(INSTANCES).json() == host.traces_of("bot-alpha") == []
    assert admin.get(path).status_code == admin.get(bot_path("bot-alpha")).status_code == 404
    assert (
        host.bearer(key).post("/ingest/heartbeat", json={"bot_id": "bot-alpha"}).status_code == 401
    )

    again = host.create("Bot Alpha")
    assert (again["nodeport_chrome"], again["id"]) == (30100, response.json()["id"] + 1)


@pytest.mark.parametrize(
    ("display_name", "name"),
    [
        ("Gamma", "bot-gamma"),
        (" Böt  Über_2! ", "bot-uber-2"),
        ("Bottle", "bot-bottle"),
        ("x " * 99, "bot-" + "x-" * 24 + "x"),
    ],
)
def test_names(host, display_name, name):
    created = host.create(display_name)
    assert (created["name"], created["display_name"]) == (name, display_name)
    assert host.get(created["path"]).items() >= RESOURCES.items()
    taken = host.admin.post(INSTANCES, json={"display_name": display_name.upper()})
    assert (taken.status_code, taken.json()) == (
        409,
        {"detail": f"An instance named {name} already exists"},
    )


def test_a_name_that_a_bot_has_is_a_409(host):
    host.beat(bot_id := unique("bot"))
    assert host.admin.post(INSTANCES, json={"display_name": bot_id}).status_code == 409


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("display_name", None),
        ("display_name", " "),
        ("display_name", "🤖!"),
        ("memory_limit", "500Mb"),
        ("memory_limit", "4gi"),
        ("cpu_limit", "1 000m"),
        ("cpu_request", "-1"),
        ("cpu_request", "2001m"),
        ("memory_request", "4.3G"),
        ("storage_clawd", "0"),
        ("storage_chrome", "1e99"),
        ("brave_api_key", "two words"),
    ],
)
def test_invalid_input_is_a_400_that_names_the_field(host, field, value):
    response = host.admin.post(INSTANCES, json={"display_name": "Fine", field: value})
    assert response.status_code == 400
    assert response.json()["detail"].startswith(f"{field}: ")
    if field != "display_name":
        name = field if field.endswith("key") else f"default_{field}"
        assert host.admin.put(SETTINGS, json={name: value}).json()["detail"].startswith(f"{name}: ")


def test_quantities_in_every_form_that_kubernetes_takes(host):
    forms = {
        "cpu_request": 0.5,
        "cpu_limit": "1",
        "memory_request": "129e6",
        "memory_limit": "1.5Gi",
    }
    created = host.running(**forms, storage_clawd="")
    assert host.get(created["path"]).items() >= (RESOURCES | forms | {"cpu_request": "0.5"}).items()


def test_the_errors_of_each_route(host):
    path = host.create()["path"]
    routes = [("GET", ""), ("DELETE", ""), ("GET", "/config"), ("PUT", "/config"), ("GET", "/logs")]
    for method, rest in [*routes, ("POST", "/start"), ("POST", "/stop"), ("POST", "/restart")]:
        for client, key, status in (
            (host.admin, 999999, 404),
            (host.admin, "0_1", 400),
            (host.anyone, 1, 401),
        ):
            response = client.request(method, f"{INSTANCES}/{key}{rest}", json={"config": "{}"})
            assert (response.status_code, response.json()) == (status, {"detail": ANY})
    for config in ("{", "", '{"a": NaN}', "[" * 100_000, {"not": "text"}):
        response = host.admin.put(f"{path}/config", json={"config": config})
        assert (response.status_code, response.json()["detail"][:8]) == (400, "config: ")
    assert host.admin.post(INSTANCES, content=b"{").status_code == 400
    assert host.admin.get(f"{path}/logs?tail=-1").status_code == 400
    assert host.get(f"{path}/config") == {"config": "{}"}


def test_a_user_works_with_assigned_instances_only(host):
    mine, other, person = host.running(), host.create(), Person(host)
    assert person.client.get(INSTANCES).json() == []
    person.assign(mine["id"])
    assert [instance["id"] for instance in person.client.get(INSTANCES).json()] == [mine["id"]]
    assert person.client.post(f"{mine['path']}/restart").status_code == 200
    for path in (other["path"], f"{INSTANCES}/999999"):
        assert person.client.get(path).status_code == 403
    for spelling in (f"+{other['id']}", f"{other['id']}.0", f"%20{other['id']}"):
        assert person.client.get(f"{INSTANCES}/{spelling}").status_code == 400

    with sse.listen(person.client, f"{mine['path']}/logs") as stream:
        person.assign(other["id"])
        list(stream)  # it ends
    assert person.client.get(mine["path"]).status_code == 403
    host.admin.delete(other["path"])
    assert host.get(f"{person.path}/instances") == {"instance_ids": []}


def test_a_global_key_reaches_every_instance_without_an_override(host):
    assert host.get(SETTINGS) == NO_KEYS | DEFAULTS
    old, new, own = (f"sk-Hq4Zt8Wc2-{end}" for end in ("abcd", "here", "mine"))
    host.admin.put(SETTINGS, json={"anthropic_api_key": old})
    plain, special = host.running(), host.running(anthropic_api_key=own)
    runs = [host.run_of(instance["name"]) for instance in (plain, special)]
    environment = host.environment_of(plain["name"])
    assert (environment["ANTHROPIC_API_KEY"], environment["BOTPLANE_URL"]) == (old, host.url)
    assert "OPENAI_API_KEY" not in environment
    assert not {value for name, value in host.secrets.items() if name not in host.settings} & set(
        environment.values()
    )

    sent_back = host.get(SETTINGS)
    assert sent_back["anthropic_api_key"] == "****abcd"
    assert host.admin.put(SETTINGS, json=sent_back).json() == sent_back
    assert host.admin.put(SETTINGS, json={"anthropic_api_key": old}).json() == sent_back
    assert host.get(plain["path"])["status"] == "running"

    changed = host.admin.put(
        SETTINGS, json={"anthropic_api_key": new, "default_cpu_limit": "3000m"}
    )
    assert changed.json() == sent_back | {
        "anthropic_api_key": "****here",
        "default_cpu_limit": "3000m",
    }
    restarted(host, plain["name"], runs[0])
    host.reaches(plain, "running")
    assert host.environment_of(plain["name"])["ANTHROPIC_API_KEY"] == new
    assert (
        host.environment_of(special["name"])["ANTHROPIC_API_KEY"],
        host.run_of(special["name"]),
    ) == (own, runs[1])
    assert [host.get(i["path"])["cpu_limit"] for i in (plain, host.create())] == ["2000m", "3000m"]

    host.admin.post(f"{plain['path']}/stop")
    host.admin.put(f"{plain['path']}/config", json={"config": json.dumps({"secret": old})})
    assert "Hq4Zt8Wc2" not in host.admin.get("/api/v1/log").text
    assert (
        host.holds_in_clear("Hq4Zt8Wc2")
        == host.holds_in_clear(environment["BOTPLANE_API_KEY"])
        == []
    )


def test_tail_and_follow(host):
    instance = host.running()
    host.act_as(instance["name"])
    host.act_as(instance["name"])

    def read(**query):
        with sse.listen(host.admin, f"{instance['path']}/logs", follow="false", **query) as stream:
            return list(lines(stream))

    eventually(lambda: len(read()) >= 2)
    eventually(lambda: read(tail=1) == read()[-1:])
    assert read(tail=0) == []


def test_health_says_whether_there_is_a_cluster(host):
    kubernetes = "connected" if host.vnc_host else "disabled"
    assert host.get("/health") == {
        "status": "healthy",
        "kubernetes": kubernetes,
        "database": "connected",
    }


def test_creates_at_once_with_one_name_make_one_instance(host):
    with ThreadPoolExecutor(10) as pool:
        answers = pool.map(
            lambda _: host.admin.post(INSTANCES, json={"display_name": "Twin"}), range(10)
        )
    assert sorted(answer.status_code for answer in answers) == [201] + [409] * 9
