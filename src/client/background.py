"""The thread on which a bot talks to botplane, so that neither can hold the other up."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Background:
    def __init__(self, name: str) -> None:
        self._name = name
        self._loop: asyncio.AbstractEventLoop | None = None
        self._over = False
        self._submitted: set[asyncio.Task[Any]] = set()

    def start(self, main: Callable[[], Coroutine[Any, Any, None]]) -> Future[None]:
        """The future is done once `main` has returned and all other work has been cancelled."""
        if self._loop:
            raise RuntimeError("A bot runs once: make a new one")
        self._loop = loop = asyncio.new_event_loop()
        ended: Future[None] = Future()
        ended.set_running_or_notify_cancel()

        def run() -> None:
            try:
                with asyncio.Runner(loop_factory=lambda: loop) as runner:
                    runner.run(main())
            finally:
                ended.set_result(None)

        threading.Thread(target=run, name=f"botplane {self._name}", daemon=True).start()
        return ended

    def call(self, function: Callable[[], object]) -> None:
        """Does nothing unless the thread is running."""
        if self._loop:
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(function)

    def submit(self, work: Callable[[], Awaitable[T]]) -> Future[T]:
        if self._loop is None or self._over:
            raise RuntimeError("The bot is not running: do this inside its `with` block")
        return asyncio.run_coroutine_threadsafe(self._tracked(work), self._loop)

    async def cancel_submitted(self) -> None:
        self._over = True
        await asyncio.sleep(0)  # for work that was submitted a moment ago to start
        for task in self._submitted:
            task.cancel()
        await asyncio.gather(*self._submitted, return_exceptions=True)

    async def _tracked(self, work: Callable[[], Awaitable[T]]) -> T:
        task = asyncio.ensure_future(work())
        self._submitted.add(task)
        task.add_done_callback(self._submitted.discard)
        return await task
