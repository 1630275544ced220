"""What every long-running subcommand does about signals, open files and the garbage collector."""

import asyncio
import gc
import resource
import signal
from collections.abc import Coroutine
from contextlib import suppress

from .serving import MAX_CONNECTIONS


async def until_signalled(work: Coroutine[None, None, None]) -> None:
    """Run until SIGINT, SIGTERM or SIGHUP, which may come at any point of the start."""
    _allow_many_connections()
    gc.freeze()  # so that no collection walks the loaded modules again
    running = asyncio.create_task(work)

    def stop() -> None:
        if not running.cancelling():
            running.cancel()

    for signum in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signum != signal.SIGHUP or signal.getsignal(signum) != signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(signum, stop)
    with suppress(asyncio.CancelledError):
        await running


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_CONNECTIONS + 1024
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )
