"""Reports: what agents say about their jobs, and about the orders that jobs belong to."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, TypeAdapter, ValidationError
from pydantic_core import PydanticCustomError

from ..core.errors import Invalid
from ..core.log import inputs
from ..core.log.events import Event, Stream, own_stream, token
from ..core.log.inputs import AS_LOWER, NO_BOOLEAN, WITHOUT_CONTROLS, Instant
from ..core.log.selection import Pruned
from .fleet import Label

MAX_TITLE = 120
MAX_SLOT = 100
MAX_REPORT_BYTES = 64 * 1024
"""Over NATS, where a report is stored as it was sent."""

_INSTANT: TypeAdapter[datetime] = TypeAdapter(Instant)
_NOT_SECONDS = 2e10  # from here on, as for every time, a number is in milliseconds


def _as_seconds(value: Any) -> float:
    """Plain seconds are kept to the last digit, which a datetime would not do."""
    try:
        moment = _INSTANT.validate_python(value)
    except ValidationError as error:
        problem = inputs.explain(error).problems[0]
        raise PydanticCustomError("datetime_parsing", "{why}", {"why": problem.message}) from None
    if moment.timestamp() >= _NOT_SECONDS:
        raise ValueError("must be before the year 2603")
    return value if type(value) in (int, float) and value < _NOT_SECONDS else moment.timestamp()


def _one_line(title: str) -> str:
    return " ".join(title.splitlines())[:MAX_TITLE]


Id = Annotated[str, Field(min_length=1, max_length=128), WITHOUT_CONTROLS]
Role = Annotated[str, Field(min_length=1, max_length=64), WITHOUT_CONTROLS]
Int64 = Annotated[int, Field(ge=-(2**63), lt=2**63), NO_BOOLEAN]
Priority = Annotated[int, Field(ge=1, le=3), NO_BOOLEAN]
Seconds = Annotated[float, BeforeValidator(_as_seconds)]
Title = Annotated[str, AfterValidator(_one_line)]
JobState = Literal["queued", "running", "blocked", "done", "failed", "cancelled"]


class _Named(BaseModel):
    id: Id


class Report(Event):
    """The whole of a job or an order. One with an older `updated_at` than the last is ignored."""

    chat_id: Int64
    title: Title
    priority: Priority | None = Field(None, description="1 is first. By default 2")
    updated_at: Seconds | None = Field(None, description="By default, when NATS gets it")

    @property
    def id(self) -> str:
        return getattr(self, f"{self.type_name}_id") or ""

    @property
    def subject(self) -> str:
        return f"botplane.{self.type_name}.{token(self.id)}"

    @property
    def agent(self) -> str:
        """The nearest that a report comes to naming its sender."""
        return getattr(self, "role", "orders")

    def about(self, *ids: str) -> Self:
        """With the id that its subject or path gives, in one of these spellings."""
        field = f"{self.type_name}_id"
        if not self.id:
            return self.model_copy(update={field: inputs.validate(_Named, {"id": ids[0]}).id})
        if self.id not in ids:
            raise Invalid.field(field, "does not agree with the id that it was sent to")
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class JobReport(Report, name="job"):
    """A job's whole current state."""

    job_id: Id | None = None
    role: Role
    state: Annotated[JobState, AS_LOWER]
    request_type: Label | None = Field(None, description="By default `task`")
    owner: Label | None = None
    user_id: Int64 | None = None
    parent_job_id: Label | None = Field(None, description="The id of its order")
    created_at: Seconds | None = Field(None, description="By default, its first `updated_at`")
    live_phase: Label | None = None
    live_workspace_slot: Annotated[int, Field(ge=0, le=MAX_SLOT), NO_BOOLEAN] | None = None


class OrderReport(Report, name="order"):
    """An order's whole current state."""

    order_id: Id | None = None
    status: Annotated[Role, AS_LOWER] = Field(description="Only `active` orders are shown")


class ReportsPruned(Pruned, name="report.pruned"):
    """Reports were removed that were replaced, ignored or unreadable."""

    through: int
    created_at: dict[str, float] = Field(
        description="By job, as of the sequence `through`, since a removed report may have set it"
    )


_REMOVALS = "botplane.jobs.pruned"  # not among the subjects that bots may write
_decode_ours = own_stream("jobs", "", [ReportsPruned]).decode


def _decode(subject: str, body: bytes) -> Event:
    if subject == _REMOVALS:
        return _decode_ours(subject, body)
    _, kind, named = subject.split(".", 2)
    report: Report = inputs.parse(JobReport if kind == "job" else OrderReport, body)
    return report.about(unquote(named, errors="surrogateescape"), named)


JOBS = Stream(
    domain="jobs",
    description="Every report about a job or an order",
    subjects=("botplane.job.>", "botplane.order.>", _REMOVALS),
    events=(JobReport, OrderReport, ReportsPruned),
    decode=_decode,
    written_by_bots=True,
    removals=_REMOVALS,
    gated=("botplane.job.>", "botplane.order.>"),
)
