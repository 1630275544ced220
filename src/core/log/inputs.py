"""The input rules, the same for an HTTP body and a bot's NATS message.

Take what real senders send; refuse what cannot be stored or answered, and name the field.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    PlainSerializer,
    ValidationError,
    WithJsonSchema,
)
from pydantic_core import ErrorDetails, from_json

from ..errors import Invalid, NotJson, Problem, TooLarge

MAX_BYTES = 1024 * 1024
LARGE_BYTES = 128 * 1024
"""Checking more than this can take so long that it is better done off the event loop."""
MAX_DEPTH = 64
MAX_PROBLEMS = 10

M = TypeVar("M", bound=BaseModel)

_SURROGATE = re.compile("[\ud800-\udfff]")
_SHAPES = bytes.maketrans(b"123456789E{", b"000000000e[")
_EARLIEST, _LATEST = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
_SPACED_ZONE = re.compile(r"(.*?\d) +(?:([+-]\d\d:?\d\d)(?: [A-Z]{3,5})?|UTC|GMT)")
_TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep"


def parse(model: type[M], raw: bytes) -> M:
    """Read a JSON object as `model`, or raise `Invalid`.

    What is wrong in the fields that a model lists as `forgiven` does not cost it the others.
    """
    if len(raw) > MAX_BYTES:
        raise TooLarge(MAX_BYTES)
    if _looks_harmless(raw):
        try:
            parsed: M = model.__pydantic_validator__.validate_json(raw)
            return parsed
        except ValidationError:
            pass  # the long way round reads more, and explains better
    value = _load_forgiving(raw, getattr(model, "forgiven", ()))
    if not isinstance(value, dict):
        raise Invalid([Problem((), "The body must be a JSON object", "dict_type")])
    _check_values(value)
    try:
        return _as_model(model, value)
    except Invalid as invalid:
        if not (repaired := dict(_repairs(invalid.problems, value, raw))):
            raise
    return _as_model(model, value | repaired)


def _repairs(
    problems: Sequence[Problem], value: dict[str, Any], raw: bytes
) -> Iterator[tuple[str, Any]]:
    """Fields that pydantic refuses, though what the sender meant is plain."""
    as_spelled = None
    for problem in problems:
        given = value.get(name := problem.field)
        if problem.kind == "string_type" and type(given) in (int, float):
            as_spelled = as_spelled or json.loads(raw, parse_int=str, parse_float=str)
            yield name, as_spelled[name]  # 1.10 is not 1.1
        elif problem.kind.startswith("datetime") and isinstance(given, str):
            if not given.strip():
                yield name, None
            elif spaced := _SPACED_ZONE.fullmatch(given[:100].strip()):
                yield name, spaced[1] + (spaced[2] or "Z")


def validate(model: type[M], value: dict[str, Any]) -> M:
    """Read parsed input as `model`, or raise `Invalid`."""
    _check_values(value := _forgive(value, getattr(model, "forgiven", ())))
    return _as_model(model, value)


def _check_values(value: dict[str, Any]) -> None:
    if problem := _first_problem(value, 1):
        raise Invalid([problem])


def _as_model(model: type[M], value: dict[str, Any]) -> M:
    try:
        return model.model_validate(value)
    except ValidationError as error:
        raise explain(error) from None


def explain(error: ValidationError) -> Invalid:
    """Say what is wrong without repeating the input, which may be a secret."""
    details = error.errors(include_url=False, include_input=False)
    return Invalid([_problem(detail) for detail in details[:MAX_PROBLEMS]])


def _problem(detail: ErrorDetails) -> Problem:
    message = detail["msg"].removeprefix("Value error, ")
    return Problem(detail["loc"], message, detail["type"], detail.get("ctx", {}))


def _looks_harmless(raw: bytes) -> bool:
    """True only if `_first_problem` has nothing to find that pydantic's parser would let by."""
    shape = raw.translate(_SHAPES, b"+")
    return (  # find, because `in` first tries its operand as a number, which takes longer
        raw.find(b"\\u0000") < 0
        and raw.find(b"NaN") < 0
        and raw.find(b"Infinity") < 0
        and shape.find(b"0e000") < 0  # these two are how to write a number too large for a float
        and shape.find(b"0" * 200) < 0
        and shape.count(b"[") <= MAX_DEPTH
    )


def _load_forgiving(raw: bytes, forgiven: Sequence[str]) -> Any:
    try:
        return _forgive(_load(raw), forgiven)
    except NotJson:
        if forgiven:  # perhaps they hold bytes that are not UTF-8, or a raw line break
            with suppress(ValueError, RecursionError):
                given = json.loads(raw.decode(errors="surrogateescape"), strict=False)
                value = _forgive(given, forgiven)
                uses_them = isinstance(value, dict) and value.keys() & forgiven
                if uses_them and not _first_problem(value, 1):
                    return value
        raise


def _forgive(value: Any, names: Sequence[str]) -> Any:
    """Text loses the characters that cannot be stored, and any other faulty value is dropped."""
    for name in names if isinstance(value, dict) else ():
        if _first_problem([given := value.get(name)], 1):
            value = value | {name: storable(given) if isinstance(given, str) else None}
    return value


def storable(text: str) -> str:
    return _SURROGATE.sub("\ufffd", text).replace("\0", "\ufffd")


def _load(raw: bytes) -> Any:
    try:
        return from_json(raw)
    except ValueError:
        pass
    # The slower parser also reads byte-order marks and UTF-16, and lets a lone surrogate
    # through so that its field can be named.
    try:
        return json.loads(raw)
    except RecursionError:
        raise Invalid([Problem((), f"The body {_TOO_DEEP}")]) from None
    except json.JSONDecodeError as error:
        reason = f"{error.msg} (line {error.lineno}, column {error.colno})"
    except UnicodeDecodeError as error:
        reason = f"byte {error.start} is not valid {error.encoding.upper()}"
    except ValueError:
        reason = "a number has too many digits"
    raise NotJson([Problem((), f"The body is not valid JSON: {reason}", "json_invalid")])


def _first_problem(container: dict[str, Any] | list[Any], depth: int) -> Problem | None:
    if depth > MAX_DEPTH:
        return Problem((), _TOO_DEEP)
    for key, value in container.items() if isinstance(container, dict) else enumerate(container):
        if isinstance(key, str) and not key.isprintable() and (fault := _text_fault(key)):
            return Problem((key,), f"the key {fault}")
        if isinstance(value, str):
            if not value.isprintable() and (fault := _text_fault(value)):
                return Problem((key,), fault)
        elif isinstance(value, float):
            if not math.isfinite(value):
                return Problem((key,), "must be a finite number")
        elif isinstance(value, (dict, list)) and (inner := _first_problem(value, depth + 1)):
            return Problem((key, *inner.path), inner.message)
    return None


def _text_fault(text: str) -> str | None:
    if "\0" in text:
        return "must not contain a NUL character"
    if _SURROGATE.search(text):
        return "must not contain a lone surrogate"
    return None


def _in_utc(moment: datetime) -> datetime:
    try:
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        if _EARLIEST <= moment < _LATEST:
            return moment
    except OverflowError:
        pass
    raise ValueError("must be a time between the years 1970 and 9998, in UTC")


def iso(moment: datetime) -> str:
    """A UTC time in the one form that botplane writes: 2026-02-14T08:35:00.000000Z."""
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")


Instant = Annotated[
    datetime,
    AfterValidator(_in_utc),
    PlainSerializer(iso, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}, mode="serialization"),
]
"""Read with any offset, with none (UTC), or as epoch seconds or milliseconds."""


def _with_its_plus(text: Any) -> Any:
    return (
        re.sub(r"(?<=:\d\d)((?:\.\d+)?) (?=\d\d:?\d\d$)", r"\1+", text)
        if isinstance(text, str)
        else text
    )


QueryInstant = Annotated[Instant, BeforeValidator(_with_its_plus)]
"""In a URL, where the + of an offset arrives as a space unless the client has encoded it."""


def _recased(recase: Callable[[str], str]) -> BeforeValidator:
    return BeforeValidator(lambda value: recase(value.strip()) if isinstance(value, str) else value)


AS_UPPER = _recased(str.upper)
AS_LOWER = _recased(str.lower)


def _without_controls(text: str) -> str:
    if not text.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in text):
        raise ValueError("must not contain control characters")
    return text


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


WITHOUT_CONTROLS = AfterValidator(_without_controls)
NO_BOOLEAN = BeforeValidator(_no_boolean)
