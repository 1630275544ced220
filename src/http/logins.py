"""Checks passwords, and slows down whoever keeps getting them wrong."""

import math
from collections.abc import Hashable

from ..adapters.passwords import Passwords
from ..projections.access.state import User
from .errors import HttpError
from .quotas import Quota, SharedCounters


class Logins:
    """Failures count against an address, so nobody can lock a user out from somewhere else."""

    def __init__(self, passwords: Passwords, counters: SharedCounters | None = None) -> None:
        self.passwords = passwords
        self._for_one_name = Quota("logins-by-name", 1 / 30, 5, counters)
        self._for_any_name = Quota("logins", 1 / 3, 30, counters)

    async def proves(self, user: User | None, name: str, password: str, address: Hashable) -> bool:
        limits = ((self._for_one_name, (address, name.casefold())), (self._for_any_name, address))

        async def refuse_if_throttled() -> None:
            if wait := max([await limit.wait(client) for limit, client in limits]):
                headers = {"Retry-After": str(math.ceil(wait))}
                raise HttpError(429, "Too many failed attempts: try again later", headers=headers)

        await refuse_if_throttled()
        if await self.passwords.matches(
            user.password if user else None, password, refuse_if_throttled
        ):
            return True
        for limit, client in limits:
            await limit.spend(client)
        return False
