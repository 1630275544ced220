"""JSON in which every number keeps its spelling, however many digits it has."""

import json
from dataclasses import dataclass
from typing import Any

_encode = json.JSONEncoder(ensure_ascii=False).encode  # `json.dumps` would make one for each value


@dataclass(frozen=True, slots=True)
class Verbatim:
    """JSON text that is written out as it is."""

    text: str


def loads(raw: bytes) -> Any:
    return json.loads(raw, parse_int=Verbatim, parse_float=Verbatim)


def dumps(value: Any) -> str:
    if isinstance(value, Verbatim):
        return value.text
    if isinstance(value, dict):
        return "{" + ",".join([f"{_encode(k)}:{dumps(v)}" for k, v in value.items()]) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(dumps, value)) + "]"
    return _encode(value)
