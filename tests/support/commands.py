"""A bot that takes its commands by plain HTTP, and commands to many."""

from types import SimpleNamespace
from urllib.parse import quote

from .server import bot_path, unique
from .waiting import eventually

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


class Operator:
    """Watches one bot, and sends it commands."""

    def __init__(self, server, bot_id, seconds=20):
        self.server, self.bot_id, self._seconds = server, bot_id, seconds

    def sees(self, **fields):
        def reached():
            bot = self.server.get(bot_path(self.bot_id))
            assert {name: bot[name] for name in fields} == fields, bot
            return bot

        return eventually(reached, self._seconds)

    def send(self, kind, **payload):
        body = {"bot_id": self.bot_id, "command_type": kind, "payload": payload}
        return (
            self.server.admin.post("/commands", json=body).raise_for_status().json()["command_id"]
        )

    def result(self, command_id):
        def finished():
            command = self.server.get(f"/commands/{command_id}")
            assert command["status"] not in ("PENDING", "ACCEPTED")
            return command["status"], command["acks"][-1]["reason"]

        return eventually(finished, self._seconds)

    def order(self, kind, **payload):
        """Its status and reason, once it has ended."""
        return self.result(self.send(kind, **payload))

    def history(self):
        """The bot's own events, and the kinds of its incidents, once both are up to date."""
        self.server.flush_detector()
        events = [each for each in self.server.timeline(self.bot_id) if each.startswith("bot.")]
        return events, [incident["kind"] for incident in self.server.incidents(self.bot_id)]


def send_many(server, kind="STOP", **fields):
    response = server.admin.post(FLEET_COMMANDS, json={"command_type": kind, **fields})
    assert response.status_code == 202, response.text
    return response.json()


def progress(server, sent, rest=""):
    return server.get(f"{FLEET_COMMANDS}/{quote(sent['id'], safe='')}{rest}")


def keyed(server, *scopes, bot_id=None):
    """A key with these scopes, of a new bot unless one is named: `bot_id`, `id`, `text`, `http`."""
    server.admin.put(bot_path(bot_id := bot_id or unique("eu/mm 1")))
    key = server.admin.post(bot_path(bot_id, "/keys"), json={"scopes": scopes}).raise_for_status()
    key_id, text = key.json()["id"], key.json()["api_key"]

    def revoke():
        server.admin.delete(bot_path(bot_id, f"/keys/{key_id}")).raise_for_status()

    http = server.bearer(text)
    return SimpleNamespace(bot_id=bot_id, id=key_id, text=text, http=http, revoke=revoke)
