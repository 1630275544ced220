"""Bots in the shapes that clients get, and the filters by which they ask."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from ...core.log.inputs import AS_LOWER, AS_UPPER, Instant
from ...events.fleet import Label

Health = Literal["failing", "silent", "never_seen", "paused", "healthy", "stopped"]
"""What needs an operator most comes first."""

State = Literal["RUNNING", "STOPPED", "UNKNOWN"]

# fmt: off
Sort = Literal[
    "bot_id", "name", "strategy_name", "state", "exchange", "symbol", "version", "last_seen",
    "-bot_id", "-name", "-strategy_name", "-state", "-exchange", "-symbol", "-version",
    "-last_seen",
]
# fmt: on


class BotStatus(BaseModel):
    bot_id: str
    name: str
    strategy_name: str
    state: State
    degraded: bool
    degraded_reason: Literal["STALE_HEARTBEAT"] | None
    instance_id: str | None
    runtime_mode: Literal["PAPER", "LIVE"] | None
    exchange: str | None
    symbol: str | None
    status: str | None
    last_seen: Instant | None
    version: str | None


class BotHealth(BotStatus):
    health: Health
    health_detail: str | None = Field(description="The reason, in words")


class Bot(BotHealth):
    reported_mode: str | None = Field(description="The runtime mode as sent, whatever it was")
    bot_time: Instant | None = Field(description="The bot's own clock in its last heartbeat")
    clock_skew_seconds: float | None = Field(description="Positive if the bot's clock is ahead")
    metadata: dict[str, Any] | None
    message: str | None
    run_id: str | None
    scheduled: bool = Field(description="Whether it has a schedule")
    delivery_problem: str | None = Field(None, description="Why it cannot fetch its commands")


class _Criteria(BaseModel):
    state: Annotated[State, AS_UPPER] | None = None
    exchange: Label | None = Field(None, description="In any letter case")
    symbol: Label | None = None
    degraded: bool | None = None
    q: Label | None = Field(None, description="Part of the name or id, in any letter case")


class BotFilter(_Criteria):
    sort: Annotated[Sort, AS_LOWER] = Field("bot_id", description="A leading - reverses it")


class BotSelection(_Criteria):
    health: Annotated[Health, AS_LOWER] | None = None


class HealthFilter(BotSelection):
    sort: Annotated[Literal[Sort, "health", "-health"], AS_LOWER] = Field(
        "bot_id", description="A leading - reverses it. By `health`, the worst come first"
    )


class Summary(BaseModel):
    total: int
    by_state: dict[State, int]
    by_health: dict[Health, int]
    degraded: int
