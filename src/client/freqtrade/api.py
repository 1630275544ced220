"""Single, bounded calls to freqtrade's REST API, and the parts of its replies that we read."""

import asyncio
import json
from base64 import b64encode
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Annotated, Any, Literal, TypeVar

import aiohttp
from pydantic import AfterValidator, BaseModel, TypeAdapter, ValidationError

from ...core.errors import printable
from ...core.scrubbing import mask
from .settings import Access

T = TypeVar("T")

TIMEOUT = 5.0
EXCHANGE_TIMEOUT = 15.0
"""For the calls during which freqtrade may ask the exchange."""


class ApiError(Exception):
    """Its text is fit to be shown."""


class NoAnswer(ApiError):
    """freqtrade may have got the request all the same."""


class Misconfigured(ApiError):
    """Waiting will not help."""


class ErrorReply(ApiError):
    def __init__(self, reason: str, status: int) -> None:
        super().__init__(reason)
        self.status = status


_Label = Annotated[str, AfterValidator(lambda text: printable(text)[:256])]


class Setup(BaseModel):
    version: _Label
    state: _Label
    runmode: _Label
    dry_run: bool
    exchange: _Label
    demo_trading: bool = False
    strategy: _Label | None = None
    strategy_version: _Label | None = None
    trading_mode: _Label | None = None
    timeframe: _Label | None = None
    stake_currency: _Label | None = None


class Health(BaseModel):
    last_process_ts: int | None = None
    """When its loop last finished a pass. It stands still while freqtrade is stopped."""
    bot_startup_ts: int | None = None
    """When its loop last began. It is stored, so a new process shows the old one's at first."""


class Order(BaseModel):
    ft_order_side: str
    is_open: bool
    filled: float | None = None


class Trade(BaseModel):
    trade_id: int
    pair: str
    is_short: bool
    amount: float
    orders: list[Order]

    @property
    def has_position(self) -> bool:
        return self.amount > 0 or any(order.filled for order in self.orders)

    @property
    def entering(self) -> bool:
        return self._has_open("sell" if self.is_short else "buy")

    @property
    def exiting(self) -> bool:
        return self._has_open("buy" if self.is_short else "sell")

    def _has_open(self, side: str) -> bool:
        return any(order.is_open and order.ft_order_side == side for order in self.orders)


class _Logs(BaseModel):
    logs: list[tuple[str, float, str, str, str]]


class _Pairs(BaseModel):
    length: int


class _Said(BaseModel):
    status: str


class Api:
    def __init__(self, access: Access, session: aiohttp.ClientSession) -> None:
        self.url = access.url
        self.time: float | None = None
        """freqtrade's own clock at its last reply."""
        self._session = session
        login = f"{access.username}:{access.password}".encode(errors="replace")
        self._basic = b64encode(login).decode()
        self._secrets = {access.username, access.password, self._basic}

    async def setup(self) -> Setup:
        return await self._call(Setup, "GET", "show_config")

    async def health(self) -> Health:
        return await self._call(Health, "GET", "health")

    async def trades(self) -> list[Trade]:
        """The open ones. Unlike `count`, this answers while freqtrade is stopped."""
        return await self._call(list[Trade], "GET", "status", EXCHANGE_TIMEOUT)

    async def has_pairs(self) -> bool:
        try:
            return (await self._call(_Pairs, "GET", "whitelist")).length > 0
        except ErrorReply as reply:
            return reply.status < 500  # it raises until its pair list exists

    async def log(self) -> list[tuple[float, str]]:
        """The time and text of this process's latest lines, oldest first."""
        lines = (await self._call(_Logs, "GET", "logs")).logs
        return [(milliseconds / 1000, text) for _, milliseconds, _, _, text in lines]

    async def switch(self, action: Literal["start", "pause", "stop"]) -> str:
        return (await self._call(_Said, "POST", action)).status

    async def force_exit(self, trade: int | Literal["all"], order_type: str) -> None:
        body = {"tradeid": str(trade), "ordertype": order_type}
        await self._call(dict[str, Any], "POST", "forceexit", EXCHANGE_TIMEOUT, body)

    async def _call(
        self, shape: type[T], method: str, path: str, seconds: float = TIMEOUT, body: Any = None
    ) -> T:
        try:
            async with (
                asyncio.timeout(seconds),
                self._session.request(
                    method,
                    self.url / "api/v1" / path,
                    json=body,
                    headers={"Authorization": f"Basic {self._basic}"},
                    allow_redirects=False,
                ) as response,
            ):
                content = await response.read()
        except TimeoutError:
            raise NoAnswer(f"freqtrade does not answer at {self.url} in {seconds:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            cause = self._quoted(str(error) or type(error).__name__)
            raise NoAnswer(f"freqtrade does not answer at {self.url}: {cause}") from None
        with suppress(KeyError, ValueError):
            self.time = parsedate_to_datetime(response.headers["Date"]).timestamp()
        if response.status == 401:
            raise Misconfigured(f"freqtrade at {self.url} refused the username or password")
        if response.status != 200:
            reason = f"freqtrade answered /{path} with HTTP {response.status}{self._why(content)}"
            raise ErrorReply(reason, response.status)
        try:
            return TypeAdapter(shape).validate_json(content)
        except ValidationError:
            raise ApiError(f"The answer to /{path} at {self.url} is not freqtrade's") from None

    def _why(self, content: bytes) -> str:
        with suppress(ValueError):
            match json.loads(content):
                case {"error": str(text)} if text.startswith("Error querying "):
                    return f": {self._quoted(text.partition(': ')[2])}"
                case {"error": str(text)} | {"detail": str(text)}:
                    return f": {self._quoted(text)}"
        return ""

    def _quoted(self, text: str) -> str:
        """A proxy in front of freqtrade may echo what it was sent."""
        return printable(mask(text[:4096], self._secrets))[:150]
