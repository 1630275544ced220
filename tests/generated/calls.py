"""The requests that are generated for one operation of the OpenAPI document."""

import itertools
import json
import random
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, unquote, urlencode

from schemathesis import GenerationMode
from schemathesis.core import NOT_SET

from tests.generated.inputs import AWKWARD, DEPTH, draw, places, replaced


@dataclass(frozen=True)
class Call:
    path: dict[str, Any]
    query: dict[str, Any] = field(default_factory=dict)
    body: Any = NOT_SET
    headers: dict[str, Any] = field(default_factory=dict)

    def target(self, template):
        """A segment is never empty or a dot, which would make this a call to another route."""
        segments = {
            name: quote(_text(value) or " ", safe="", errors="surrogatepass").replace(".", "%2E")
            for name, value in self.path.items()
        }
        pairs = [
            (name, _text(each))
            for name, value in self.query.items()
            for each in (value if isinstance(value, list) else [value])
        ]
        return f"{template.format(**segments)}?{urlencode(pairs, errors='surrogatepass')}"

    @property
    def content(self):
        if self.body is NOT_SET:
            return None
        return self.body if isinstance(self.body, bytes) else json.dumps(self.body).encode()


def _text(value):
    return value if isinstance(value, str) else json.dumps(value, default=repr)


def good_call(operation, things):
    path = {
        each.name: things.named_by(operation.path, each.name) for each in operation.path_parameters
    }
    described = operation.definition.raw
    body = things.body_for(described["operationId"]) if "requestBody" in described else NOT_SET
    return Call(path, body=body)


def generated_calls(operation, good):
    """Those from schemathesis, most moved to real things, then `good` with one value changed."""
    described, chance = operation.definition.raw, random.Random(operation.label)
    has_fields = "requestBody" in described or len(operation.query) > 0
    hashes_passwords = isinstance(good.body, dict) and any("password" in key for key in good.body)
    valid, invalid, nearly_valid = (3, 2, 8) if has_fields and not hashes_passwords else (1, 1, 2)
    cases = draw(operation.as_strategy(GenerationMode.POSITIVE), valid)
    if _can_be_invalid(described):
        cases += draw(operation.as_strategy(GenerationMode.NEGATIVE), invalid)
    for number, case in enumerate(cases):
        path = {name: unquote(_text(value)) for name, value in (case.path_parameters or {}).items()}
        headers = {name: quote(_text(value), safe=":,") for name, value in case.headers.items()}
        path = good.path if has_fields and number % 3 else good.path | path
        yield Call(path, dict(case.query or {}), case.body, headers)

    changes = list(itertools.product(_places(operation, good), AWKWARD))
    for (part, *place), value in chance.sample(changes, min(len(changes), nearly_valid * DEPTH)):
        yield replace(good, **{part: replaced(getattr(good, part), place, value)})


def _can_be_invalid(described):
    """Whatever stands in a URL is text, so a parameter that takes any text is always valid."""
    return "requestBody" in described or any(
        each["schema"].keys() - {"title", "description", "type"}
        or each["schema"]["type"] != "string"
        for each in described["parameters"]
        if each["in"] != "header"
    )


def _places(operation, good):
    described = operation.definition.raw
    found = [
        (each["in"], each["name"]) for each in described["parameters"] if each["in"] != "header"
    ]
    if "requestBody" in described:
        model = described["requestBody"]["content"]["application/json"]["schema"]["$ref"]
        fields = operation.schema.raw_schema["components"]["schemas"][model.rpartition("/")[2]]
        found += places(dict.fromkeys(fields["properties"]) | good.body, ("body",))
    return found
