"""Jobs and orders, each of which remembers its fields and reports the whole on every change."""

import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

from ..events.jobs import JobReport, OrderReport, Report
from .checking import checked
from .outbox import Receipt

Send = Callable[[Report], Receipt[None]]


class _Reported:
    _kind: ClassVar[type[Report]]

    def __init__(self, send: Send, id: str | None, fields: dict[str, Any]) -> None:
        self.id = id or str(uuid.uuid4())
        self._send = send
        self._lock = threading.Lock()
        self._fields: dict[str, Any] = {f"{self._kind.type_name}_id": self.id, "updated_at": 0}
        self.update(**fields)

    def update(self, **fields: Any) -> Receipt[None]:
        """Change some fields. During an outage only the latest report waits."""
        with self._lock:
            # With a time of its own, a report that arrives late cannot undo a newer one.
            now = max(time.time(), self._fields["updated_at"] + 1e-6)
            report = checked(self._kind, self._fields | {"updated_at": now} | fields)
            self._fields = dict(report)
            return self._send(report)


class Job(_Reported):
    _kind = JobReport

    def __init__(self, send: Send, id: str | None, fields: dict[str, Any]) -> None:
        super().__init__(send, id, {"state": "queued", "created_at": time.time()} | fields)


class Order(_Reported):
    _kind = OrderReport

    def __init__(self, send: Send, id: str | None, fields: dict[str, Any]) -> None:
        super().__init__(send, id, {"status": "active"} | fields)

    def job(self, title: str, *, role: str, id: str | None = None, **fields: Any) -> Job:
        """Report a queued job that belongs to this order."""
        inherited = {name: self._fields[name] for name in ("chat_id", "priority")}
        own = {"title": title, "role": role, "parent_job_id": self.id}
        return Job(self._send, id, inherited | own | fields)
