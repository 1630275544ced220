"""JSON in which every number keeps its spelling, however many digits it has."""

import json
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Verbatim:
    """JSON text that is written out as it is."""

    text: str


def loads(raw: bytes) -> Any:
    return json.loads(raw, parse_int=Verbatim, parse_float=Verbatim)


def dumps(value: Any) -> str:
    match value:
        case Verbatim(text):
            return text
        case dict():
            return (
                "{" + ",".join(f"{dumps(key)}:{dumps(item)}" for key, item in value.items()) + "}"
            )
        case list():
            return "[" + ",".join(map(dumps, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
