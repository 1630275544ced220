"""A bot that has a key of its own, and uses nothing but NATS."""

from urllib.parse import quote

from botplane.core.log.events import token
from botplane.events.fleet import KEY_SCOPES

from .server import bot_path, unique
from .signals import EXAMPLE
from .waiting import eventually
from .wire import Refused, Wire

SIGNAL = {name: value for name, value in EXAMPLE.items() if name != "source"}


class NatsBot:
    """`address` and `tls` are for a NATS that is not the server's own."""

    def __init__(self, server, bot_id=None, scopes=KEY_SCOPES, address=None, tls=None):
        self.server, self.id = server, bot_id or unique("eu/mm.1 é")
        self.address, self.tls = address or server.listening["nats_address"], tls
        server.admin.put(bot_path(self.id)).raise_for_status()
        issued = server.admin.post(bot_path(self.id, "/keys"), json={"scopes": list(scopes)})
        self.key = issued.raise_for_status().json()
        self.heartbeats = f"botplane.heartbeat.{token(self.id)}"
        self._asking = None

    def subject(self, channel):
        return f"botplane.bot.{token(self.id)}.{channel}"

    def connect(self, user=None, password=None):
        login = f"{quote(user or self.id, safe='')}:{password or self.key['api_key']}"
        self.server.close_later(wire := Wire(f"nats://{login}@{self.address}", self.tls))
        return wire

    def listen(self, channel):
        """What it is sent at once stays unread."""
        (wire := self.connect()).subscribe(self.subject(channel))
        return wire

    def request(self, subject, body):
        self._asking = self._asking or self.connect()
        return self._asking.request(subject, body)

    def beat(self, **fields):
        assert self.request(self.heartbeats, {"bot_id": self.id, **fields})["seq"]

    def ack(self, command_id, status, **fields):
        return self.request(self.subject("ack"), dict(fields, command_id=command_id, status=status))

    def signal(self, **fields):
        return self.request(self.subject("signal"), SIGNAL | fields)

    def order(self, kind="STOP", **fields):
        body = {"bot_id": self.id, "command_type": kind, **fields}
        return (
            self.server.admin.post("/commands", json=body).raise_for_status().json()["command_id"]
        )

    def revoke(self):
        self.server.admin.delete(bot_path(self.id, f"/keys/{self.key['id']}")).raise_for_status()

    def is_refused(self, **login):
        try:
            self.connect(**login).close()
        except Refused as refusal:
            return "Authorization Violation" in str(refusal)
        return False


def is_cut(wire):
    try:
        wire.flush()
    except OSError:
        return True
    return False


def await_cut(wire):
    eventually(lambda: is_cut(wire))


def try_every_reply_subject(sender, requests, victim):
    """Has each request answered on each of the victim's subjects, or would."""
    channels = ("commands", "decisions", "ack", "signal")
    for subject, body in requests.items():
        for reply in (victim.heartbeats, *map(victim.subject, channels)):
            sender.publish(subject, body, reply)
        assert sender.request(subject, body)  # which is answered after those
