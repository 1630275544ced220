"""Checks JSON web tokens from an outside identity provider.

A token's header chooses at most which key is used. The algorithm is always the key's own.
"""

import asyncio
import json
import math
import time
from contextlib import suppress
from typing import Any, Protocol

import httpx
import jwt
import structlog
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

from ..core.errors import Unavailable

logger = structlog.get_logger()

FRESH_SECONDS = 300
USABLE_SECONDS = 3600
"""How long the last keys serve while their provider cannot be reached."""

_BETWEEN_FETCHES = 1
_FETCH_SECONDS = 5
_MAX_BYTES = 1024 * 1024


class Keys(Protocol):
    async def named(self, key_id: str | None) -> list[jwt.PyJWK]: ...


class PublicKey:
    def __init__(self, pem: str) -> None:
        try:
            key = load_pem_public_key(pem.replace("\\n", "\n").encode())
        except (ValueError, UnsupportedAlgorithm):
            raise ValueError("must be a public key in PEM form") from None
        if isinstance(key, rsa.RSAPublicKey):
            self._key = jwt.PyJWK(RSAAlgorithm.to_jwk(key, as_dict=True))
        elif isinstance(key, ec.EllipticCurvePublicKey):
            self._key = jwt.PyJWK(ECAlgorithm.to_jwk(key, as_dict=True))
        elif isinstance(key, ed25519.Ed25519PublicKey):
            self._key = jwt.PyJWK(OKPAlgorithm.to_jwk(key, as_dict=True))
        else:
            raise ValueError("must be an RSA, elliptic-curve or Ed25519 key")

    async def named(self, key_id: str | None) -> list[jwt.PyJWK]:
        return [self._key]


class KeySet:
    """A JWKS, fetched again when it is old or lacks a token's key: once a second at most."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._keys: list[jwt.PyJWK] = []
        self._fetched_at = -math.inf
        self._fetching: asyncio.Task[None] | None = None
        self._tried_at = -math.inf
        self._tls = httpx.create_ssl_context()

    async def named(self, key_id: str | None) -> list[jwt.PyJWK]:
        old, failing = self._age() > FRESH_SECONDS, self._tried_at > self._fetched_at
        if not self._matching(key_id) or (old and not failing):
            await asyncio.shield(self._refresh())
        elif old:
            self._refresh()  # a provider that is down must not slow every request
        if self._age() > USABLE_SECONDS:
            raise Unavailable("The identity provider's keys cannot be fetched")
        return self._matching(key_id)

    def _age(self) -> float:
        return time.monotonic() - self._fetched_at

    def _matching(self, key_id: str | None) -> list[jwt.PyJWK]:
        usable = self._keys if self._age() <= USABLE_SECONDS else []
        return [key for key in usable if key_id in (None, key.key_id)]

    def _refresh(self) -> asyncio.Task[None]:
        if self._fetching is None or self._fetching.done():
            self._fetching = asyncio.create_task(self._fetch())
        return self._fetching

    async def _fetch(self) -> None:
        await asyncio.sleep(max(0, self._tried_at + _BETWEEN_FETCHES - time.monotonic()))
        try:
            async with asyncio.timeout(_FETCH_SECONDS):
                listed = json.loads(await self._download())["keys"]
            published = jwt.PyJWKSet(listed).keys if listed != [] else []
        except Exception as error:  # whatever a provider sends, the keys that we have stay
            logger.warning("cannot fetch the JWKS", reason=repr(error))
            self._tried_at = time.monotonic()
        else:
            signing = [key for key in published if key.public_key_use in (None, "sig")]
            self._keys = [key for key in signing if key.key_type != "oct"]  # public, so no secret
            self._fetched_at = self._tried_at = time.monotonic()

    async def _download(self) -> str:
        body = b""
        async with (
            httpx.AsyncClient(verify=self._tls) as client,
            client.stream("GET", self._url) as response,
        ):
            if not response.is_success:
                raise ValueError(f"status {response.status_code}")
            async for chunk in response.aiter_bytes():
                if len(body := body + chunk) > _MAX_BYTES:
                    raise ValueError("the reply is too large")
        return body.decode()


class Identity:
    def __init__(self, keys: Keys, issuer: str | None, audience: str | None, claim: str) -> None:
        self._keys = keys
        self._issuer = issuer
        self._audience = audience
        self._claim = claim

    async def scopes(self, token: bytes) -> set[str] | None:
        """What a token grants, or None if it is not valid."""
        try:
            key_id = jwt.get_unverified_header(token).get("kid")
        except (jwt.PyJWTError, RecursionError):
            return None
        for key in await self._keys.named(key_id):
            with suppress(jwt.PyJWTError, TypeError, OverflowError):
                granted = self._verified(token, key).get(self._claim)
                words = granted.split() if isinstance(granted, str) else granted
                return (
                    {w for w in words if isinstance(w, str)} if isinstance(words, list) else set()
                )
        return None

    def _verified(self, token: bytes, key: jwt.PyJWK) -> dict[str, Any]:
        return jwt.decode(
            token,
            key.key,
            algorithms=[key.algorithm_name],
            issuer=self._issuer,
            audience=self._audience,
            options={"require": ["exp"], "verify_aud": bool(self._audience), "verify_iat": False},
        )
