"""What an operator asks to have pruned."""

import re
from datetime import datetime, timedelta
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
)

from ...core.log.inputs import Instant

_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_AGE = re.compile(r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]+)", re.ASCII)
_OLDEST = timedelta(days=36_500)
_INSTANT: TypeAdapter[datetime] = TypeAdapter(Instant)
_EXPECTED = (
    "must be a time such as 2026-01-31 or 2026-01-31T12:00:00Z, `now`, "
    "or an age in s, min, h, d or w, such as 30d"
)


def _time_or_age(value: Any) -> datetime | timedelta:
    """`6m` is refused, since it could mean months. So is `30`, which as a time is in 1970."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if text == "now":
        return timedelta(0)
    if (age := _AGE.fullmatch(text)) and age[2] in _SECONDS:
        return timedelta(seconds=min(float(age[1]) * _SECONDS[age[2]], _OLDEST.total_seconds()))
    try:
        moment = _INSTANT.validate_python(value.strip() if text else value)
    except ValidationError:
        raise ValueError(_EXPECTED) from None
    if not 2000 <= moment.year < 2200 and "-" not in text:
        raise ValueError(_EXPECTED)
    return moment


class PruneRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")  # or a misspelt `dry_run` would remove for real

    before: Annotated[
        datetime | timedelta,
        PlainValidator(_time_or_age),
        WithJsonSchema({"type": "string", "examples": ["30d", "2026-01-31T12:00:00Z"]}),
        Field(description="A time, an age in `s`, `min`, `h`, `d` or `w`, or `now`"),
    ]
    dry_run: StrictBool = Field(False, description="Only say what would be removed")

    def cutoff(self, now: datetime) -> datetime:
        return now - self.before if isinstance(self.before, timedelta) else self.before
