"""Secrets in events: sealed if we need them back, reduced to a digest if we only check them."""

import base64
import hashlib
import hmac
import os
from contextlib import suppress
from typing import Annotated

from pydantic import PlainSerializer, SerializationInfo

REDACTED = "[redacted]"

_MASK = "****"
_FORMAT = "v1."
_NONCE_BYTES = 12


def unless_redacting(value: str, info: SerializationInfo) -> str:
    return REDACTED if info.context and info.context.get("redact") else value


Sealed = Annotated[str, PlainSerializer(unless_redacting)]
"""The output of `Sealer.seal`. Left out wherever an event is shown."""

Digest = Annotated[str, PlainSerializer(unless_redacting)]
"""The output of `digest`. Left out wherever an event is shown."""


class CannotUnseal(Exception):
    """The text was sealed with another key or for another purpose, or has been changed."""


def digest(secret: str) -> str:
    """For secrets that we generate. They are random, so a slow hash would add nothing."""
    return hashlib.sha256(secret.encode(errors="surrogateescape")).hexdigest()


def masked(key: str) -> str:
    """The last four characters, unless they would be much of the key."""
    return _MASK + (key[-4:] if len(key) >= 8 else "")


def is_mask(text: str) -> bool:
    return text.startswith(_MASK)


def new_key() -> str:
    return base64.urlsafe_b64encode(os.urandom(32)).decode()


class Sealer:
    """AES-256-GCM under a key that is kept outside the log.

    `purpose` says whose secret it is and must match on opening, so that sealed text cannot be
    moved from one event to another.
    """

    def __init__(self, key: str) -> None:
        # The small client has this module, for its digests, and does without cryptography.
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        try:
            raw = _unbase64(key)
        except ValueError:
            raw = b""
        if len(raw) != 32:
            raise ValueError("must be 32 bytes in URL-safe base64")
        self._cipher = AESGCM(raw)
        self._signing_key = hmac.digest(raw, b"botplane signing key", "sha256")

    def sign(self, data: bytes) -> str:
        """What nobody could work out for `data` without the key."""
        return hmac.digest(self._signing_key, data, "sha256")[:16].hex()

    def seal(self, secret: str, purpose: str) -> str:
        nonce = os.urandom(_NONCE_BYTES)
        sealed = self._cipher.encrypt(nonce, secret.encode(), purpose.encode())
        return _FORMAT + base64.urlsafe_b64encode(nonce + sealed).decode().rstrip("=")

    def reseal(self, held: str | None, secret: str, purpose: str) -> str:
        """`held` if it holds `secret` already, so that giving a secret again changes nothing."""
        with suppress(CannotUnseal):
            if held and self.unseal(held, purpose) == secret:
                return held
        return self.seal(secret, purpose)

    def unseal(self, sealed: str, purpose: str) -> str:
        from cryptography.exceptions import InvalidTag

        try:
            raw = _unbase64(sealed.removeprefix(_FORMAT))
            nonce, text = raw[:_NONCE_BYTES], raw[_NONCE_BYTES:]
            return self._cipher.decrypt(nonce, text, purpose.encode()).decode()
        except (InvalidTag, ValueError):
            raise CannotUnseal(
                f"Cannot open the secret for {purpose}: it was sealed with another "
                "BOTPLANE_SECRET_KEY, or is damaged"
            ) from None


def _unbase64(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
