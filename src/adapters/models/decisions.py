"""The form of a decision: the schema that a model is given, and the reading of its reply."""

import re
from typing import Any

from ...core.errors import Invalid
from ...core.log.inputs import parse
from ...core.scrubbing import without_whole
from ...events.signals.values import Decision
from .failures import failure

MAX_BYTES = 32 * 1024

_FENCED = re.compile(r"```(?:json)?(.*)```", re.DOTALL | re.IGNORECASE)
_BOUNDS = {
    "minimum": "at least {}",
    "exclusiveMinimum": "above {}",
    "maximum": "at most {}",
    "le": "at most {}",  # as pydantic writes a bound that follows a validator
    "minItems": "{} or more",
}


def schema() -> dict[str, Any]:
    """In the part of JSON Schema that every provider takes.

    No references and no defaults; objects are closed, with every field required; bounds are words.
    """
    full = Decision.model_json_schema()

    def plain(node: dict[str, Any]) -> dict[str, Any]:
        if "$ref" in node:
            return plain(full["$defs"][node["$ref"].rpartition("/")[2]])
        result: dict[str, Any] = {word: node[word] for word in ("type", "enum") if word in node}
        if bounds := [text.format(node[word]) for word, text in _BOUNDS.items() if word in node]:
            result["description"] = ", ".join(bounds)
        if "anyOf" in node:
            result["anyOf"] = [plain(option) for option in node["anyOf"]]
        if "items" in node:
            result["items"] = plain(node["items"])
        if fields := node.get("properties"):
            result["properties"] = {name: plain(field) for name, field in fields.items()}
            result |= {"required": list(fields), "additionalProperties": False}
        return result

    return plain(full)


def read_decision(text: str, key: str) -> Decision:
    text = text.strip()
    if not text:
        raise failure("EMPTY_REPLY", "The reply has no text")
    if fenced := _FENCED.fullmatch(text):
        text = fenced[1]
    raw = text.encode(errors="surrogatepass")
    if len(raw) > MAX_BYTES:
        raise failure("MALFORMED_REPLY", f"The decision is larger than {MAX_BYTES // 1024} KiB")
    try:
        decision = parse(Decision, raw)
    except Invalid as error:
        raise failure("MALFORMED_REPLY", f"The reply is not a decision: {error}") from None
    return decision.model_copy(
        update={"reasons": [without_whole(r, key) for r in decision.reasons]}
    )
