"""When botplane may accept a loss with nobody's say."""

from datetime import datetime, timedelta

from ...core.log.damage import Loss

_SLACK = timedelta(minutes=2)


def is_unsynced_tail(
    loss: Loss, end: int, began_at: datetime, last_alive: datetime, sync_interval: timedelta
) -> bool:
    """Whether a power cut explains it: only the end is gone, and no sync had been due since.

    `end` is the former end, `began_at` the time of the first lost event, and `last_alive` that of
    the last message on any stream beforehand.
    """
    lost = loss.sequences
    is_tail = lost.last >= end and lost.count == lost.last - lost.first + 1
    return is_tail and last_alive - began_at <= sync_interval + _SLACK
