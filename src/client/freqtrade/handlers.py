"""An operator's commands. freqtrade says yes to nearly anything, so each is checked afterwards."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from typing import Literal

from ..commands import Command, CommandFailed
from ..retrying import steady
from .api import Api, ApiError, NoAnswer, Trade
from .monitor import Monitor, Patience

_STATES = {"start": "running", "pause": "paused", "stop": "stopped"}
_INSTEAD = {
    "RESTART": "its API cannot restart its process. Send STOP and then START to restart its loop",
    "CANCEL_ALL": "it would place its orders again. FLATTEN cancels them and closes its positions",
    "SET_MODE": "dry_run is set in its config file",
    "SYNC_BALANCE": "it reads its balances by itself",
}


class Handlers:
    def __init__(self, api: Api, monitor: Monitor, patience: Patience) -> None:
        self._api, self._monitor, self._patience = api, monitor, patience
        self._handlers: dict[str, Callable[[Command], Awaitable[str]]] = {
            "STOP": self._stop,
            "START": self._start,
            "SAFE_MODE": self._safe_mode,
            "FLATTEN": self._flatten,
        }
        self.types = (*self._handlers, *_INSTEAD)
        self.busy = asyncio.Lock()

    async def handle(self, command: Command) -> str:
        if instead := _INSTEAD.get(command.type):
            raise CommandFailed(f"freqtrade has no {command.type}, so nothing was done: {instead}")
        async with self.busy:
            try:
                await self._until(lambda: self._monitor.settled, self._patience.command)
                if command.type == "STOP" and self._monitor.error:
                    await self._stop_unchecked(self._monitor.error)
                self._require_answer()
                return await self._handlers[command.type](command)
            except ApiError as error:
                raise CommandFailed(str(error)) from None

    async def _stop(self, _: Command) -> str:
        self._monitor.forgive()
        await self._switch("stop")
        return f"freqtrade is stopped. {await self._holdings(managed=False)}"

    async def _stop_unchecked(self, error: ApiError) -> None:
        """A freqtrade that fails our looks, or is too slow for them, may still take a stop."""
        with suppress(ApiError):
            await self._api.switch("stop")
            raise CommandFailed(f"freqtrade was told to stop, but that is not confirmed: {error}")

    async def _start(self, _: Command) -> str:
        monitor = self._monitor
        await self._switch("start")
        began = await self._until(
            lambda: monitor.state != "running" or monitor.status not in ("STOPPED", "FAILED"),
            self._patience.command,
        )
        if monitor.failing:
            raise CommandFailed(f"It was told to start, but {monitor.message}")
        self._require("running")
        if not began:
            raise CommandFailed("freqtrade was told to start, but its loop has not begun yet")
        return "freqtrade is running, and may enter trades"

    async def _safe_mode(self, _: Command) -> str:
        if self._monitor.state != "stopped":
            if not await self._pause():
                caveat = "" if await self._next_pass() else " Its loop has finished no pass since."
                self._require("paused")
                holdings = await self._holdings(managed=True)
                return f"freqtrade is paused, and enters no new trades.{caveat} {holdings}"
            await self._switch("stop")
        holdings = await self._holdings(managed=False)
        return f"freqtrade is stopped, and was left so: it enters no trades. {holdings}"

    async def _flatten(self, command: Command) -> str:
        order_type = command.payload.get("ordertype", "market")
        if order_type not in ("market", "limit"):
            raise CommandFailed("payload.ordertype must be market or limit. Nothing was done")
        if self._monitor.state != "stopped":
            await self._pause()
            return f"{await self._exit_all(order_type)}. It is paused until START"
        if not await self._api.trades():
            return "freqtrade has no open trades. It is stopped, and was left so"
        try:
            return f"{await self._exit_all_while_stopped(order_type)}. It is stopped again"
        except (ApiError, CommandFailed) as failure:
            stopped = self._monitor.state == "stopped" and not self._monitor.error
            now = "is stopped again, and manages nothing" if stopped else "is not stopped again"
            raise CommandFailed(f"freqtrade {now}. {failure}") from None

    async def _exit_all_while_stopped(self, order_type: str) -> str:
        """A stopped freqtrade refuses to exit, so it is paused for as long as that takes."""
        with self._monitor.woken():
            try:
                await self._pause()
                await self._next_pass()  # in which it learns of the orders that filled meanwhile
                return await self._exit_all(order_type)
            finally:
                await self._switch("stop")

    async def _exit_all(self, order_type: str) -> str:
        """Its "all" passes over trades in silence, and only cancels where a trade has an order
        to add to its position. So each trade that stays is asked for once by itself."""
        passes, paused_at = self._monitor.passes, steady()
        seen: set[int] = set()
        with suppress(ApiError):  # which is no reason not to exit
            seen = {trade.trade_id for trade in await self._api.trades()}
        refusal = await self._exit("all", order_type)
        unanswered = isinstance(refusal, NoAnswer)
        asked = set(seen) if unanswered else set()  # it may still be at work on them
        async for _ in self._looks(self._patience.command):
            if not self._monitor.settled:
                continue
            self._require("paused")
            # The pass that was under way at the pause may yet enter a trade.
            final = self._monitor.passes > passes or steady() > paused_at + self._patience.one_pass
            trades = await self._api.trades()
            seen |= {trade.trade_id for trade in trades}
            if final and not trades:
                break
            fresh = {trade.trade_id for trade in trades if not trade.exiting} - asked
            for trade_id in sorted(fresh):
                refusal = await self._exit(trade_id, order_type) or refusal
                unanswered = unanswered or isinstance(refusal, NoAnswer)
            asked |= fresh
            if final and not (fresh or unanswered or any(trade.exiting for trade in trades)):
                break
        self._require("paused")
        if trades := await self._api.trades():
            raise CommandFailed(_still_open(trades, refusal))
        closed = f"freqtrade has no open trades: {_count(len(seen), 'was', 'were')} closed"
        if self._monitor.passes == passes:
            return f"{closed}. Its loop has finished no pass since, and may yet enter one"
        return closed

    async def _exit(self, trade: int | Literal["all"], order_type: str) -> ApiError | None:
        try:
            await self._api.force_exit(trade, order_type)
        except ApiError as error:
            return error
        return None

    async def _pause(self) -> bool:
        """Returns whether that started it, as it does one that has just been stopped."""
        return (await self._switch("pause")).startswith("starting")

    async def _switch(self, action: Literal["start", "pause", "stop"]) -> str:
        said = ""
        with suppress(NoAnswer):  # the look tells whether it got there
            said = await self._api.switch(action)
        await self._until(lambda: not self._monitor.error, self._patience.one_pass)
        self._require(_STATES[action])
        return said

    async def _holdings(self, *, managed: bool) -> str:
        try:
            trades = await self._api.trades()
        except ApiError as error:
            unknown = "Its positions" if managed else "Any positions are left unmanaged. They"
            return f"{unknown} could not be counted: {error}"
        positions = _count(sum(t.has_position for t in trades), "position is", "positions are")
        holdings = f"{positions} {'open' if managed else 'left unmanaged'}"
        if entering := sum(trade.entering for trade in trades):
            holdings += f", and {_count(entering, 'entry order', 'entry orders')} may still fill"
        return holdings

    def _require_answer(self) -> None:
        if self._monitor.error:
            raise self._monitor.error

    def _require(self, wanted: str) -> None:
        self._require_answer()
        if (state := self._monitor.state) == "loading":
            raise CommandFailed("freqtrade is still loading, and will then take its initial_state")
        if state != wanted:
            raise CommandFailed(f"freqtrade is {state}, and not {wanted} as it was told")

    async def _next_pass(self) -> bool:
        passes = self._monitor.passes
        return await self._until(lambda: self._monitor.passes > passes, self._patience.one_pass)

    async def _until(self, condition: Callable[[], bool], seconds: float) -> bool:
        async for _ in self._looks(seconds):
            if condition():
                return True
        return False

    async def _looks(self, seconds: float) -> AsyncIterator[None]:
        deadline = steady() + seconds
        while True:
            await self._monitor.look()
            yield
            if steady() >= deadline:
                return
            await asyncio.sleep(self._patience.between_looks / 2)


def _still_open(trades: list[Trade], refusal: ApiError | None) -> str:
    if all(trade.exiting for trade in trades):
        why = "The exit orders have not filled yet"
    else:
        why = str(refusal or "It placed no exit order: see its log, and confirm_trade_exit")
    pairs = ", ".join(trade.pair for trade in trades[:3]) + (", …" if trades[3:] else "")
    return f"{_count(len(trades), 'trade is', 'trades are')} still open ({pairs}). {why}"


def _count(number: int, one: str, many: str) -> str:
    return f"{number} {one if number == 1 else many}"
