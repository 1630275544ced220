"""An admin changes what an instance's key may do."""

import pytest

from tests.support.hosts import ClusterHost, LocalHost
from tests.support.server import bot_path
from tests.support.signals import EXAMPLE
from tests.support.waiting import eventually

USUAL = ["heartbeat", "commands", "data"]


@pytest.mark.parametrize("kind", [LocalHost, ClusterHost])
def test_an_instance_gets_signals_with_a_new_key_and_loses_them_at_once(tmp_path, kind):
    def key():
        return host.environment_of(name)["BOTPLANE_API_KEY"]

    def submits(given):
        body = EXAMPLE | {"source": name}
        return host.bearer(given).post("/api/v1/bot/signals", json=body).status_code

    def grant(*scopes):
        return host.admin.put(path, json={"scopes": scopes}).raise_for_status().json()

    with kind(tmp_path) as host:
        instance = host.start().running()
        name, path = instance["name"], f"{instance['path']}/scopes"
        assert (host.get(path)["scopes"], submits(first := key())) == (USUAL, 403)

        granted = grant("signals", *USUAL)
        assert granted["scopes"] == [*USUAL, "signals"]
        host.reaches(instance, "running")
        assert (submits(first), submits(second := key())) == (401, 201)
        assert grant(*USUAL, "signals") == granted

        narrowed = grant(*USUAL)
        assert submits(second) == 401
        eventually(lambda: submits(key()) == 403)
        assert [k["id"] for k in host.get(bot_path(name, "/keys"))["items"]] == [narrowed["key_id"]]
        assert second not in host.output
