"""A bot that takes its commands by plain HTTP, and commands to many."""

from urllib.parse import quote

from .server import bot_path, unique

FLEET_COMMANDS = "/api/v1/fleet/commands"


class Bot:
    def __init__(self, server, *, keyed=False, instance_id="", **fields):
        self.server, self.id = server, unique("eu/mm 1")
        self.instance_id = unique("inst") if instance_id == "" else instance_id
        self.beat(**fields)
        self.http = server.ingest
        if keyed:
            self.key = server.admin.post(bot_path(self.id, "/keys")).json()
            self.http = server.bearer(self.key["api_key"])

    def beat(self, **fields):
        self.server.beat(self.id, instance_id=self.instance_id, **fields)

    def order(self, kind="STOP", **fields):
        response = self.server.admin.post(
            "/commands", json={"bot_id": self.id, "command_type": kind, **fields}
        )
        assert response.status_code == 202, response.text
        return response.json()["command_id"]

    def ask(self, http=None, instance_id=None, **query):
        where = quote(instance_id or self.instance_id or self.id, safe="")
        return (http or self.http).get(f"/instances/{where}/commands/pending", params=query)

    def pending(self, *how, **query):
        return [each["command_id"] for each in self.ask(*how, **query).raise_for_status().json()]

    def ack(self, command_id, status, http=None, **fields):
        body = {"status": status, **fields}
        return (http or self.http).post(f"/commands/{command_id}/ack", json=body).status_code


def send_many(server, kind="STOP", **fields):
    response = server.admin.post(FLEET_COMMANDS, json={"command_type": kind, **fields})
    assert response.status_code == 202, response.text
    return response.json()


def progress(server, sent, rest=""):
    return server.get(f"{FLEET_COMMANDS}/{quote(sent['id'], safe='')}{rest}")
