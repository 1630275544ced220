"""What a stall of its own process does to a lease."""

import asyncio
import time

import pytest

from botplane.core.errors import Unavailable
from botplane.core.log import leases


@pytest.fixture
def stalling(monkeypatch):
    """Work that blocks the event loop for longer than the lease lasts, and then ends well."""
    for name, seconds in {
        "LEASE_SECONDS": 0.2,
        "_MARGIN_SECONDS": 0,
        "_RENEW_SECONDS": 0.05,
    }.items():
        monkeypatch.setattr(leases, name, seconds)

    async def work():
        await asyncio.sleep(0)
        time.sleep(0.3)
        await asyncio.sleep(0.1)

    return work


async def test_one_that_others_compete_for_is_lost(stalling):
    with pytest.raises(Unavailable, match="could not be renewed"):
        await leases.holding(lambda seconds: asyncio.sleep(0.01), stalling)


async def test_a_process_s_own_is_renewed_and_in_the_end_released(stalling):
    claims = []

    async def claim(seconds):
        claims.append(seconds)

    await leases.holding(claim, stalling, exclusive=False)
    assert claims[:2] + claims[-1:] == [0.2, 0.2, 0]
