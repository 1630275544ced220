"""Follows freqtrade from one look to the next, and says what its heartbeat is.

freqtrade's `state` is only what it was last told: its loop takes that up later, or never.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ..retrying import steady
from .api import Api, ApiError, Health, Misconfigured, Setup

_GAVE_UP = "OperationalException. Stopping trader"


@dataclass(frozen=True)
class Patience:
    """In seconds."""

    down_after: float = 20
    hung_after: float = 120
    command: float = 30
    """For freqtrade to load, for its loop to start, and for exits to fill: each."""
    one_pass: float = 10
    between_looks: float = 1


class Monitor:
    def __init__(
        self, api: Api, patience: Patience, changed: Callable[[dict[str, Any]], None]
    ) -> None:
        self.status: str | None = None
        """None until there is something to say."""
        self.message: str | None = None
        self.state = ""
        """running, paused or stopped, or else loading: it is about to take its `initial_state`."""
        self.error: ApiError | None = None
        """What went wrong with the last look."""
        self.passes = 0
        """Rises whenever its loop is seen to have finished one."""
        self._api, self._patience, self._changed = api, patience, changed
        self._looking = asyncio.Lock()
        self._answered_at = self._progress_at = steady()
        self._setup: Setup | None = None
        self._health: Health | None = None
        self._last_pass = 0
        self._run: int | None = None
        self._idle = False
        """It was stopped, and its loop has not run since."""
        self._gave_up = self._woken = self._down = False
        self._sent: dict[str, Any] = {}

    @property
    def failing(self) -> bool:
        return self.status in ("ERROR", "FAILED")

    @property
    def settled(self) -> bool:
        """Whether there is nothing to wait for before a command."""
        return self._down if self.error else self.state != "loading"

    async def look(self) -> None:
        async with self._looking:
            try:
                await self._read()
            except ApiError as error:
                self._missed(error)
            else:
                self.error, self._down, self._answered_at = None, False, steady()
                self._judge()
            if self.status and (heartbeat := self._heartbeat()) != self._sent:
                self._changed(heartbeat)
                self._sent = heartbeat

    def forgive(self) -> None:
        """An operator now wants it stopped, whatever stopped it."""
        self._gave_up = False

    @contextmanager
    def woken(self) -> Iterator[None]:
        """While it runs only to close its positions, an earlier STOP still holds."""
        self._woken = True
        try:
            yield
        finally:
            self._woken = False

    async def _read(self) -> None:
        self._setup = setup = await self._api.setup()
        if setup.runmode not in ("live", "dry_run"):
            raise Misconfigured(f"freqtrade runs as {setup.runmode}, and does not trade")
        if setup.state not in ("running", "paused", "stopped"):
            self.state = "loading"
            if self._down and setup.state != "reload_config":
                self._progress_at = steady()
            return
        health = await self._api.health()
        if health.last_process_ts is None and self._down:
            self._progress_at = steady()
        if setup.state != "stopped":
            await self._follow_loop(health)
        elif health.last_process_ts is None and not await self._api.has_pairs():
            self.state = "loading"  # it says "stopped" until it has its pairs
            return
        else:
            await self._follow_stop(health)
        self.state, self._health = setup.state, health
        self._last_pass = health.last_process_ts or self._last_pass

    async def _follow_stop(self, health: Health) -> None:
        if not self._idle or self._began_anew(health):
            since = health.bot_startup_ts or 0
            log = await self._log()
            self._gave_up = any(at >= since and text.startswith(_GAVE_UP) for at, text in log)
        self._idle, self._progress_at = True, steady()
        self._run = self._run or health.bot_startup_ts

    async def _follow_loop(self, health: Health) -> None:
        latest = max(health.last_process_ts or 0, health.bot_startup_ts or 0)
        began = self._began_anew(health)
        passed = health.last_process_ts not in (None, self._last_pass)
        if self._health is None and health.bot_startup_ts and not passed:
            began = await self._was_alive_at(health.bot_startup_ts)  # and is in its first pass
        elif began and not self._idle and self._run:
            reloaded = await self._was_alive_at(max(self._last_pass, self._run))
            self._run = self._run if reloaded else None
        if began or passed:
            self._progress_at = steady()
            if (self._health is None or latest < self._last_pass) and self._api.time:
                self._progress_at -= max(self._api.time - latest, 0)  # it may have hung long ago
            if self._idle and not self._woken:
                self._idle, self._gave_up, self._run = False, False, None
            self._run = self._run or health.bot_startup_ts
        self.passes += passed

    def _began_anew(self, health: Health) -> bool:
        return self._health is not None and health.bot_startup_ts != self._health.bot_startup_ts

    async def _was_alive_at(self, time: int) -> bool:
        """Only the log that it keeps in memory tells this process from the one before."""
        log = await self._log()
        return bool(log) and int(log[0][0]) <= time

    async def _log(self) -> list[tuple[float, str]]:
        try:
            return await self._api.log()
        except ApiError:
            return []

    def _missed(self, error: ApiError) -> None:
        self.error = error
        # Its API is away during a reload, for as long as the exchange's markets take to load.
        reloading = self._setup is not None and self._setup.state in ("reload_config", "")
        patience = self._patience.hung_after if reloading else self._patience.down_after
        if isinstance(error, Misconfigured) or steady() - self._answered_at >= patience:
            self._down = True
        if self._down:
            self._fail(str(error))

    def _judge(self) -> None:
        hung_after = self._patience.hung_after
        if self._gave_up:
            self._fail("freqtrade stopped itself after an error, which is in its log")
        elif steady() - self._progress_at >= hung_after:
            what = "is still loading after" if self.state == "loading" else "has been stuck for"
            self._fail(f"freqtrade {what} more than {hung_after:g} s: its loop finishes no pass")
        elif self._idle:
            doing = "closing its positions" if self._woken else "starting"
            self.status = "STOPPED"
            self.message = None if self.state == "stopped" else f"freqtrade is {doing}"
        elif self.state == "paused":
            self.status, self.message = "PAUSED", None
        elif self.state == "running" and self._health and self._health.last_process_ts:
            self.status, self.message = "RUNNING", None
        else:
            self.status, self.message = "STARTING", None

    def _fail(self, message: str) -> None:
        # After ERROR a bot may still be trading, which would look like a STOP not heeded.
        self.status, self.message = "FAILED" if self._idle else "ERROR", message

    def _heartbeat(self) -> dict[str, Any]:
        run_id = self._run and str(self._run)
        heartbeat = {"status": self.status, "message": self.message, "run_id": run_id}
        if (setup := self._setup) is None:
            return heartbeat
        details = {"strategy_version", "trading_mode", "timeframe", "stake_currency"}
        return heartbeat | {
            "runtime_mode": "PAPER" if setup.dry_run or setup.demo_trading else "LIVE",
            "exchange": setup.exchange,
            "strategy_name": setup.strategy,
            "version": setup.version,
            "metadata": setup.model_dump(include=details, exclude_none=True),
        }
