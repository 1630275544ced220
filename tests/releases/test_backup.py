"""Each release's backup is restored, and gives the answers that the release gave."""

import json
import struct

import pytest

from tests.releases.sample import RELEASES, ask, load, restored
from tests.support.people import log_in


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def sample(release):
    return load(release / "sample.json")


@pytest.fixture(scope="module")
def server(release, tmp_path_factory):
    with restored(release, tmp_path_factory.mktemp("restored")) as running:
        yield running
        assert "Traceback" not in running.output


def differences(recorded, given, where):
    """An object may have gained fields. Nothing else may have changed, not even 1 to true."""
    if type(recorded) is not type(given):
        yield f"{where} was {recorded!r}, and is {given!r}"
    elif isinstance(recorded, dict):
        for name, value in recorded.items():
            if name in given:
                yield from differences(value, given[name], f"{where}.{name}")
            else:
                yield f"{where}.{name} is missing"
    elif isinstance(recorded, list):
        if len(recorded) != len(given):
            yield f"{where} had {len(recorded)} items, and has {len(given)}"
        else:
            for number, pair in enumerate(zip(recorded, given, strict=True)):
                yield from differences(*pair, f"{where}[{number}]")
    elif recorded != given:
        yield f"{where} was {recorded!r}, and is {given!r}"


def events_in(answer):
    """The items, if this is a page of the log or of a timeline."""
    items = answer["body"].get("items", []) if isinstance(answer["body"], dict) else []
    return [item for item in items if {"domain", "seq", "type"} <= item.keys()]


def test_it_gives_the_recorded_answers(release, sample, server):
    recorded = load(release / "answers.json")
    ends = {}
    for answer in recorded.values():
        for event in events_in(answer):
            ends[event["domain"]] = max(event["seq"], ends.get(event["domain"], 0))

    problems = []
    for request, answer in ask(server, sample, recorded).items():
        for event in events_in(answer):
            if event["seq"] > ends.get(event["domain"], 0):  # appended since the restore
                answer["body"]["items"].remove(event)
                answer["body"]["total"] -= 1
        problems += differences(recorded[request], answer, f"{request}: answer")
    assert not problems, "\n".join(problems)


def test_the_working_key_works_and_the_revoked_one_does_not(sample, server):
    statuses = {
        name: [
            server.client({"x-api-key": key}).get(path).status_code
            for path in ("/api/bots/trader", "/instances/inst-1/commands/pending")
        ]
        for name, key in sample["keys"].items()
    }
    assert statuses == {"working-key": [200, 200], "revoked-key": [403, 401]}


def test_passwords_work_and_a_replaced_one_does_not(sample, server):
    passwords = sample["passwords"] | {"admin": server.secrets["BOTPLANE_ADMIN_PASSWORD"]}
    for name, password in passwords.items():
        assert log_in(server, name, password).get("/api/v1/auth/me").json()["username"] == name
    replaced = {"username": "ada", "password": sample["replaced_password"]}
    assert server.anyone.post("/api/v1/auth/login", json=replaced).status_code == 401


def test_the_tables_match_the_log(server):
    result = server.cli("replay", "--verify")
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_sample_has_messages_in_every_stream_of_its_release(release, sample):
    """By the file's own manifest, since a restored server could add some."""
    _signature, _, frames = (release / "backup").read_bytes().partition(b"\n")
    _number, length = struct.unpack_from(">HI", frames)
    streams = json.loads(frames[6 : 6 + length])["streams"]
    filled = {stream["config"]["name"] for stream in streams if stream["state"]["messages"]}
    assert filled == set(sample["streams"])
