"""What waits to be sent: bounded, in order, and never in the caller's way."""

import asyncio
import math
import threading
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Generator, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar

from .background import Background
from .errors import BotplaneError, Refused, Unavailable
from .retrying import LONGEST_PAUSE, Retrier, logger, steady

T = TypeVar("T")

CAPACITY = 10_000


class Receipt(Future[T]):
    """How a delivery ends. Ignore it, `await` it, or call `result(timeout)`."""

    def __init__(self) -> None:
        super().__init__()
        self.set_running_or_notify_cancel()  # to give up waiting does not call the delivery off

    def __await__(self) -> Generator[Any, None, T]:
        return asyncio.wrap_future(self).__await__()


@dataclass
class _Item:
    send: Callable[[], Awaitable[Any]]
    deadline: float
    receipts: list[Receipt[Any]]

    def fail(self, error: Exception) -> None:
        for receipt in self.receipts:
            receipt.set_exception(error)


class Outbox:
    """`put` is for any thread. An item takes the place of a waiting one with the same key."""

    def __init__(
        self,
        background: Background,
        bot_id: str,
        contents: str,
        longest_pause: float = LONGEST_PAUSE,
    ) -> None:
        self._background = background
        self._name = f"{bot_id}: {contents}"
        self._retrier = Retrier(bot_id, contents, longest_pause)
        self._lock = threading.Lock()
        self._waiting: OrderedDict[Hashable, _Item] = OrderedDict()
        self._closed = self._sending = self._dropping = False
        self._filled, self._emptied = asyncio.Event(), asyncio.Event()

    def put(
        self, key: Hashable, send: Callable[[], Awaitable[T]], within: float = math.inf
    ) -> Receipt[T]:
        with self._lock:
            if item := self._waiting.get(key):
                item.send = send
                return item.receipts[0]
            item = _Item(send, steady() + within, [Receipt()])
            closed, full = self._closed, len(self._waiting) >= CAPACITY
            if not (closed or full):
                self._waiting[key] = item
        if closed or full:
            self._drop(item, "the bot has exited" if closed else f"{CAPACITY} are waiting")
        else:
            self._background.call(self._filled.set)
        return item.receipts[0]

    async def run(self) -> None:
        try:
            while True:
                self._filled.clear()
                while self._waiting:
                    await self._pause(await self._deliver_next())
                self._emptied.set()
                await self._filled.wait()
        finally:
            self.close()

    @property
    def trouble(self) -> str:
        """Why what waits has not been delivered."""
        return self._retrier.last

    async def drained(self) -> None:
        while self._waiting or self._sending:
            self._emptied.clear()
            await self._emptied.wait()

    def close(self) -> None:
        with self._lock:
            self._closed, left = True, list(self._waiting.values())
            self._waiting.clear()
        if left:
            logger.warning("%s: %d not delivered when the bot exited", self._name, len(left))
        for item in left:
            item.fail(Unavailable(f"Not delivered when the bot exited: {self._retrier.last}"))

    async def _deliver_next(self) -> float:
        """Returns how long to wait before the one after."""
        with self._lock:
            key, item = self._waiting.popitem(last=False)
        self._sending = True
        try:
            if (left := item.deadline - steady()) <= 0:
                raise TimeoutError
            async with asyncio.timeout(left if left < math.inf else None):
                result = await item.send()
        except TimeoutError:
            self._drop(item, f"its time ran out ({self._retrier.last})")
        except Unavailable as error:
            self._put_back(key, item)
            return self._retrier.note(error)
        except asyncio.CancelledError:
            self._put_back(key, item)
            raise
        except Exception as error:
            failure = error if isinstance(error, BotplaneError) else Refused(repr(error), 0)
            self._retrier.note(failure)
            item.fail(failure)
        else:
            self._retrier.over()
            self._dropping = False
            for receipt in item.receipts:
                receipt.set_result(result)
        finally:
            self._sending = False
        return 0

    async def _pause(self, seconds: float) -> None:
        """Whatever runs out of time meanwhile is given up at once, so that its sender knows."""
        until = steady() + seconds
        while (left := until - steady()) > 0:
            with self._lock:
                late = [key for key, p in self._waiting.items() if p.deadline <= steady()]
                items = [self._waiting.pop(key) for key in late]
            for item in items:
                self._drop(item, f"its time ran out ({self._retrier.last})")
            await asyncio.sleep(min(left, 0.25))

    def _put_back(self, key: Hashable, item: _Item) -> None:
        with self._lock:
            if (newer := self._waiting.setdefault(key, item)) is not item:
                newer.receipts += item.receipts
            self._waiting.move_to_end(key, last=False)

    def _drop(self, item: _Item, reason: str) -> None:
        if not self._dropping:
            self._dropping = True
            logger.warning("%s: gave one up, and more may follow: %s", self._name, reason)
        item.fail(Unavailable(f"Given up: {reason}"))
