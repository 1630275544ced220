"""Password hashing with argon2, which is slow on purpose and so kept off the event loop."""

import asyncio
import unicodedata
from collections.abc import Awaitable, Callable

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from ..core.log.sealing import Sealer
from ..events.access import PASSWORD_PURPOSE

_AT_ONCE = 2  # each takes 64 MiB


class Passwords:
    def __init__(self, sealer: Sealer) -> None:
        self._sealer = sealer
        self._hasher = PasswordHasher()
        self._turn = asyncio.Semaphore(_AT_ONCE)

    async def protect(self, password: str) -> str:
        """Hashed, and then sealed."""
        async with self._turn:
            hashed = await asyncio.to_thread(self._hasher.hash, _normal(password))
        return self._sealer.seal(hashed, PASSWORD_PURPOSE)

    async def matches(
        self, protected: str | None, password: str, before: Callable[[], Awaitable[None]]
    ) -> bool:
        """Takes as long with nothing to match. `before` may refuse once it is this call's turn."""
        async with self._turn:
            await before()
            if protected is None:
                await asyncio.to_thread(self._hasher.hash, password)
                return False
            hashed = self._sealer.unseal(protected, PASSWORD_PURPOSE)
            try:
                return await asyncio.to_thread(self._hasher.verify, hashed, _normal(password))
            except VerificationError:
                return False


def _normal(password: str) -> str:
    """Keyboards differ in how they spell an accented letter."""
    return unicodedata.normalize("NFC", password)
