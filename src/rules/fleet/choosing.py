"""How a request for many bots chooses them. It is strict, since a slip would reach them all."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, field_validator, model_validator

from ...core.errors import NotFound
from ...events.fleet import BotId
from ...projections.fleet.answers import BotHealth, BotSelection

_NAMED = 10


class FleetFilter(BotSelection):
    """The filters of `GET /api/v1/bots`. Give at least one."""

    model_config = ConfigDict(extra="forbid")

    @field_validator("exchange", "symbol", "q")
    @classmethod
    def _not_blank(cls, text: str | None) -> str | None:
        if text is not None and not text.strip():
            raise ValueError("must not be blank")
        return text

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError("must not be empty: for the whole fleet, give `all: true` instead")
        return self


class BotChoice(BaseModel):
    """Choose the bots by exactly one of `all`, `bot_ids` and `filter`."""

    model_config = ConfigDict(extra="forbid")  # or `all` would win over a misspelt `filter`

    all: StrictBool | None = Field(None, description="True for the whole fleet")
    bot_ids: Annotated[list[BotId], Field(min_length=1)] | None = None
    filter: FleetFilter | None = None

    @field_validator("all")
    @classmethod
    def _only_true(cls, given: bool | None) -> bool | None:
        if given is False:
            raise ValueError("must be true, or left out")
        return given

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if [self.all, self.bot_ids, self.filter].count(None) != 2:
            raise ValueError("Give exactly one of all, bot_ids and filter")
        return self

    @property
    def chosen_by(self) -> Literal["all", "bot_ids", "filter"]:
        return "all" if self.all else "bot_ids" if self.bot_ids else "filter"


def named(bots: Sequence[BotHealth], bot_ids: Sequence[str]) -> list[BotHealth]:
    wanted = set(bot_ids)
    if unknown := sorted(wanted - {bot.bot_id for bot in bots}):
        more = f" and {len(unknown) - _NAMED} more" if len(unknown) > _NAMED else ""
        raise NotFound(f"bot_ids: no such bot: {', '.join(unknown[:_NAMED])}{more}")
    return [bot for bot in bots if bot.bot_id in wanted]
