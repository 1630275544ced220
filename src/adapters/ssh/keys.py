"""ED25519 keys in OpenSSH's formats."""

import hashlib
from base64 import b64decode, b64encode

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...core.log.sealing import CannotUnseal, Sealer
from ...events.ssh import Key, key_purpose

_PUBLIC = (forms.Encoding.OpenSSH, forms.PublicFormat.OpenSSH)


def generate(instance_id: int, sealer: Sealer) -> Key:
    key = Ed25519PrivateKey.generate()
    private = key.private_bytes(
        forms.Encoding.PEM, forms.PrivateFormat.OpenSSH, forms.NoEncryption()
    )
    public = key.public_key().public_bytes(*_PUBLIC).decode()
    sealed = sealer.seal(private.decode(), key_purpose(instance_id))
    return Key(fingerprint=fingerprint(public), public=public, private=sealed)


def fingerprint(public: str) -> str:
    digest = hashlib.sha256(b64decode(public.split()[1])).digest()
    return "SHA256:" + b64encode(digest).decode().rstrip("=")


def is_intact(key: Key, instance_id: int, sealer: Sealer) -> bool:
    """Whether the private key, the public key and the stored fingerprint all agree."""
    try:
        private = sealer.unseal(key.private, key_purpose(instance_id)).encode()
        derived = forms.load_ssh_private_key(private, None).public_key().public_bytes(*_PUBLIC)
        return key.fingerprint == fingerprint(key.public) == fingerprint(derived.decode())
    except (CannotUnseal, ValueError, IndexError, UnsupportedAlgorithm):
        return False
