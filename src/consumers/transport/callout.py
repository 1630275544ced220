"""The messages of NATS's auth callout, which are JWTs signed with an nkey.

The signing key is no secret, so that nats.conf can name it and no deployment has to make one. What
keeps a bot from answering a login is its account: NATS asks in botplane's, takes the answer only
there, and only if it repeats a random key from the question.
"""

import base64
import hashlib
import json
from dataclasses import dataclass, field

import nkeys

from ...core.log.connection import Json
from ...rules.transport import Login, Permissions

SUBJECT = "$SYS.REQ.USER.AUTH"
ACCOUNT = "KEYED_BOTS"

_SEED = hashlib.sha256(b"botplane auth callout").digest()
_KEY = nkeys.from_seed(nkeys.encode_seed(_SEED, nkeys.PREFIX_BYTE_ACCOUNT))
ISSUER: str = _KEY.public_key.decode()


@dataclass(frozen=True)
class Attempt:
    """A client that waits to be let in."""

    user: str = field(repr=False)  # which may be a key in the wrong place
    password: str = field(repr=False)
    server_id: str
    client_id: int
    user_nkey: str

    @classmethod
    def read(cls, jwt: bytes) -> "Attempt":
        request = json.loads(base64.urlsafe_b64decode(jwt.split(b".")[1] + b"=="))["nats"]
        given = request["connect_opts"]
        return cls(
            user=given.get("user", ""),
            password=given.get("pass", ""),
            server_id=request["server_id"]["id"],
            client_id=request["client_info"]["id"],
            user_nkey=request["user_nkey"],
        )

    def admission(self, login: Login, permissions: Permissions) -> bytes:
        allowed = {"pub": {"allow": permissions.publish}, "sub": {"allow": permissions.subscribe}}
        unlimited = dict.fromkeys(("subs", "data", "payload"), -1)  # the account's limits apply
        claims = {"sub": self.user_nkey, "aud": ACCOUNT, "name": login.user}
        user = _jwt("user", allowed | unlimited, **claims)
        return self._response({"jwt": user.decode()})

    def refusal(self, reason: str) -> bytes:
        """NATS logs the reason, and tells the client only that it was refused."""
        return self._response({"error": reason})

    def _response(self, body: Json) -> bytes:
        return _jwt("authorization_response", body, sub=self.user_nkey, aud=self.server_id)


def _jwt(kind: str, body: Json, **claims: str) -> bytes:
    header = {"typ": "JWT", "alg": "ed25519-nkey"}
    payload = claims | {"iss": ISSUER, "nats": body | {"type": kind, "version": 2}}
    signed = b".".join(_base64(json.dumps(part).encode()) for part in (header, payload))
    return signed + b"." + _base64(_KEY.sign(signed))


def _base64(raw: bytes) -> bytes:
    return base64.urlsafe_b64encode(raw).rstrip(b"=")
