"""Where a consumer with no tables left off. Losing a bookmark only means reading again."""

import base64
import json

from .connection import BrokerRefused
from .log import NO_SUCH_MESSAGE, NO_SUCH_STREAM, Log

_STREAM = "BOTPLANE_BOOKMARKS"


class Bookmark:
    def __init__(self, log: Log, name: str, *, origin: str) -> None:
        self._log = log
        self._subject = f"botplane.bookmark.{name}"
        self._origin = origin

    async def load(self) -> int:
        """The saved position, or 0 if none was saved for this origin."""
        api = self._log.connection.api
        try:
            found = await api(f"STREAM.MSG.GET.{_STREAM}", last_by_subj=self._subject)
        except BrokerRefused as refusal:
            if refusal.code == NO_SUCH_STREAM:
                config = {"subjects": ["botplane.bookmark.*"], "max_msgs_per_subject": 1}
                await api(f"STREAM.CREATE.{_STREAM}", name=_STREAM, **config)
            elif refusal.code != NO_SUCH_MESSAGE:
                raise
            return 0
        origin, position = json.loads(base64.b64decode(found["message"]["data"]))
        return int(position) if origin == self._origin else 0

    async def save(self, position: int) -> None:
        await self._log.publish(self._subject, json.dumps([self._origin, position]).encode())
