"""The Retry-After header, which is a number of seconds or a date."""

import math
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime


def seconds_in(header: str, now: float) -> float:
    """NaN if it is neither."""
    with suppress(ValueError):
        return float(header)
    with suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(header)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - now
    return math.nan
