"""Background work that keeps failing is told of, and its end too."""

import asyncio

from botplane.core.errors import OutsideUnavailable, Unavailable
from botplane.runtime import services
from botplane.runtime.services import Services
from tests.support.waiting import soon


async def test_only_our_own_lasting_failures_count(monkeypatch):
    monkeypatch.setattr(services, "_STEADY_SECONDS", 0.6)
    running, mended = Services(), asyncio.Event()

    def failing(error):
        async def work():
            if not mended.is_set():
                raise error
            await asyncio.Event().wait()

        return work

    running.start("ours", failing(Unavailable("stuck")))
    running.start("theirs", failing(OutsideUnavailable("Kubernetes is away")))
    await soon(lambda: running.failure("ours"))
    assert not running.failing()
    assert list(await soon(running.failing)) == ["ours"]
    mended.set()
    await soon(lambda: not running.failing())
    await running.stop()
