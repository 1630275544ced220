"""Runs a subcommand that works on the log itself."""

from collections.abc import Coroutine
from typing import TypeVar

from ...core.errors import Refused, Unavailable
from ..errors import CannotRun

T = TypeVar("T")


def run_to_end(work: Coroutine[None, None, T], if_interrupted: str) -> T:
    """A signal cancels the work, so that it tidies up."""
    import asyncio
    import signal

    from .. import logs

    async def until_signalled() -> T:
        task = asyncio.create_task(work)
        for signum in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(signum, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            raise CannotRun(f"Interrupted. {if_interrupted}") from None
        except (Unavailable, Refused) as error:
            raise CannotRun(str(error)) from None

    logs.configure("error", "console")
    return asyncio.run(until_signalled())
