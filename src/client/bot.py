"""`Bot` and `AsyncBot`. They differ only in how they wait, and in where handlers run."""

import asyncio
import math
import os
import sys
import threading
import uuid
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any, Literal, Self, TypeVar

from ..core.log.events import token
from ..events.fleet import Heartbeat, heartbeat_subject
from ..events.jobs import Report
from ..events.signals.values import Signal
from .background import Background
from .checking import checked
from .commands import AcceptedCommand, Commands, Handler, Outcome
from .config import Config
from .decisions import Decisions, Follower
from .exits import Exit
from .heartbeats import Heartbeats
from .latch import Latch, await_any, wait_for_any
from .link import Link
from .messages import Messages
from .outbox import Outbox, Receipt
from .reports import Job, Order
from .state import States, Ticker

H = TypeVar("H", bound=Handler)

HANDLER_SECONDS = 1.0
FLUSH_SECONDS = 3.0
"""An exit waits this long for handlers, then for botplane: less than a supervisor waits for us."""
EXIT_SECONDS = HANDLER_SECONDS + FLUSH_SECONDS + 2


class _Bot:
    def __init__(
        self,
        bot_id: str | None = None,
        *,
        config: Config | None = None,
        over: Literal["http", "nats"] | None = None,
        heartbeat_seconds: float = 10,
        **heartbeat: Any,
    ) -> None:
        """`heartbeat` takes a heartbeat's fields: `symbol`, `version`, `metadata` and so on."""
        self.id = bot_id or os.environ.get("BOTPLANE_BOT_ID", "")
        if not self.id:
            raise ValueError("Give the bot an id, or set BOTPLANE_BOT_ID")
        if not 0 < heartbeat_seconds < math.inf:
            raise ValueError("heartbeat_seconds: must be above 0")
        self._config = config = config or Config()
        if over not in (None, "http", "nats"):
            raise ValueError("over: must be 'http' or 'nats'")
        self._over_nats = over == "nats" or not (over or config.url)
        if not (config.nats_url if self._over_nats else config.url):
            raise ValueError(f"{'BOT_NATS_URL' if self._over_nats else 'BOTPLANE_URL'} is not set")

        self._link = link = Link(config)
        self._background = background = Background(self.id)
        self._messages = messages = Messages(config)
        self._heartbeats = Heartbeats(
            background, self._send_heartbeat, heartbeat_seconds, self._to_send(heartbeat)
        )
        self._commands = Commands(background, link, self._heartbeats, self._dispatch, messages)
        self._states = States(background, link, self.id)
        self._signals = Outbox(background, self.id, "signals", longest_pause=0.5)
        self._reports = Outbox(background, self.id, "reports")
        self._stopped, self._leaving = Latch(), Latch()
        self._last: dict[str, Any] = {"status": "STOPPED"}
        self._exit = Exit()

    def update(self, **heartbeat: Any) -> None:
        """Change fields of the heartbeat, and send one soon."""
        self._heartbeats.update(self._to_send(heartbeat))

    def on(self, command_type: str) -> Callable[[H], H]:
        """Decorates the handler of a type of command. Text that it returns goes into the ack."""
        if not isinstance(command_type, str):
            raise TypeError('Name the type of command, as in @bot.on("STOP")')

        def register(handler: H) -> H:
            self._commands.register(command_type, handler)
            return handler

        return register

    def stop(self) -> None:
        """End `sleep` and every loop over decisions, so that the bot leaves its `with` block."""
        self._stopped.set()

    @property
    def running(self) -> bool:
        return not self._stopped.is_set()

    def signal(
        self,
        symbol: str,
        direction: Literal["long", "short", "close_long", "close_short"],
        *,
        price: float,
        size: float,
        liquidation_price: float | None = None,
        within: float = 10,
    ) -> Receipt[str]:
        """Submit a signal once, within `within` seconds or not at all. Gives its `event_id`."""
        if not 0 < within < math.inf:
            raise ValueError("within: must be above 0")
        closing = str(direction).lower().startswith("close")
        fields = {
            "event_type": "CLOSE_SIGNAL" if closing else "OPEN_SIGNAL",
            "symbol": symbol,
            "signal_direction": direction,
            "entry_price": price,
            "size": size,
            "liquidation_price": liquidation_price,
            "ts_utc": datetime.now(UTC),
            "source": self.id,
        }
        key, body = str(uuid.uuid4()), checked(Signal, fields).model_dump_json().encode()
        return self._signals.put(key, partial(self._send_signal, key, body), within)

    def decisions(
        self,
        *,
        symbol: str | None = None,
        model: str | None = None,
        event_type: str | None = None,
        since: datetime | None = None,
    ) -> Decisions:
        """The decisions made from this call on, or after `since`.

        They are on anybody's signals with AUTH_TOKEN_READ, and on its own with its key alone.
        """
        filters = {"symbol": symbol, "model": model, "event_type": event_type}
        follower = Follower(self._link, self.id, filters, since and since.astimezone(UTC))
        return Decisions(self._background, follower, self._stopped)

    def order(self, title: str, *, chat_id: int, id: str | None = None, **fields: Any) -> Order:
        """Report an active order."""
        return Order(self._report, id, {"title": title, "chat_id": chat_id} | fields)

    def job(
        self, title: str, *, role: str, chat_id: int, id: str | None = None, **fields: Any
    ) -> Job:
        """Report a queued job that belongs to no order."""
        return Job(self._report, id, {"title": title, "role": role, "chat_id": chat_id} | fields)

    def _to_send(self, heartbeat: dict[str, Any]) -> dict[str, Any]:
        if "message" in heartbeat:
            heartbeat = heartbeat | {"message": self._messages.own(heartbeat["message"])}
        return heartbeat | {"bot_id": self.id}

    def _report(self, report: Report) -> Receipt[None]:
        return self._reports.put(report.subject, partial(self._send_report, report))

    async def _send_heartbeat(self, heartbeat: Heartbeat) -> None:
        if self._over_nats:
            await self._link.publish(heartbeat_subject(self.id), heartbeat.encode())
        else:
            credential = self._config.for_itself
            await self._link.send("POST", "/ingest/heartbeat", credential, heartbeat.encode())

    async def _send_report(self, report: Report) -> None:
        if self._over_nats:
            await self._link.publish(report.subject, report.encode())
        else:
            path = f"/api/v1/{report.type_name}s/{token(report.id)}"
            await self._link.send("PUT", path, self._config.for_reports, report.encode())

    async def _send_signal(self, key: str, body: bytes) -> str:
        send = partial(self._link.send, headers={"X-Idempotency-Key": key}, never_late=True)
        answer = await self._link.for_signals(
            self._config.to_submit,
            lambda prefix, credential: send("POST", f"{prefix}/signals", credential, body),
        )
        return str(answer["event_id"])

    def _dispatch(self, accepted: AcceptedCommand) -> Awaitable[Outcome]:
        raise NotImplementedError

    def _enter(self, on_sigterm: Callable[[], object]) -> None:
        self._ended = self._background.start(self._run)
        self._exit.watch(on_sigterm)

    def _leave(self, error: BaseException | None) -> Future[None]:
        self._exit.unwatch()
        if error is not None and self._exit.is_crash(error, stopped=not self.running):
            self._last = {"status": "CRASHED", "message": self._messages.crash(error)}
        self._stopped.set()
        self._leaving.set()
        return self._ended

    async def _run(self) -> None:
        outboxes = (self._signals, self._reports, self._states.saves, self._commands.acks)
        beating = asyncio.create_task(self._heartbeats.run())
        polling = asyncio.create_task(self._commands.run())
        sending = [asyncio.create_task(outbox.run()) for outbox in outboxes]
        await await_any(self._leaving)

        polling.cancel()
        await asyncio.wait([polling])
        await self._commands.finish(HANDLER_SECONDS)
        self._heartbeats.end(**self._last)
        with suppress(TimeoutError):
            async with asyncio.timeout(FLUSH_SECONDS):
                await asyncio.gather(beating, *(outbox.drained() for outbox in outboxes))
        for task in sending:
            task.cancel()
        await asyncio.wait(sending)
        await self._background.cancel_submitted()
        await self._link.close()


class Bot(_Bot):
    """A bot for code that blocks. It heartbeats inside `with`. Each handler gets a thread."""

    def __enter__(self) -> Self:
        self._enter(sys.exit)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with suppress(TimeoutError):  # a name lookup, which cannot be cancelled
            self._leave(error).result(EXIT_SECONDS)

    def sleep(self, seconds: float) -> bool:
        """Wait, unless the bot is stopped meanwhile. Returns `running`."""
        wait_for_any(self._stopped, seconds=seconds)
        return self.running

    def tickers(self, timeout: float = 10) -> list[Ticker]:
        """Load what the bot trades, with its saved state. Raises rather than guess."""
        return self._background.submit(lambda: self._states.load(timeout)).result()

    def _dispatch(self, accepted: AcceptedCommand) -> Awaitable[Outcome]:
        outcome: Receipt[Outcome] = Receipt()

        def run() -> None:
            outcome.set_result(accepted.run())

        threading.Thread(target=run, name=f"botplane {self.id} handler", daemon=True).start()
        return outcome


class AsyncBot(_Bot):
    """A bot for asyncio. It heartbeats inside `async with`. Handlers run on your event loop."""

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._enter(partial(self._loop.call_soon_threadsafe, sys.exit))
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(self._leave(error)), EXIT_SECONDS)

    async def sleep(self, seconds: float) -> bool:
        """Wait, unless the bot is stopped meanwhile. Returns `running`."""
        await await_any(self._stopped, seconds=seconds)
        return self.running

    async def tickers(self, timeout: float = 10) -> list[Ticker]:
        """Load what the bot trades, with its saved state. Raises rather than guess."""
        return await asyncio.wrap_future(
            self._background.submit(lambda: self._states.load(timeout))
        )

    def _dispatch(self, accepted: AcceptedCommand) -> Awaitable[Outcome]:
        return asyncio.wrap_future(
            asyncio.run_coroutine_threadsafe(accepted.run_async(), self._loop)
        )
