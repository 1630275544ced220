"""The server's input rules, applied at the call, where the mistake is."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel

from ..core.errors import Invalid
from ..core.log import inputs

M = TypeVar("M", bound=BaseModel)


def checked(model: type[M], fields: Mapping[str, Any]) -> M:
    if unknown := fields.keys() - model.model_fields.keys():
        raise TypeError(f"{min(unknown)}: a {model.__name__} has no such field")
    try:
        return inputs.validate(model, dict(fields))
    except Invalid as invalid:
        raise ValueError(str(invalid)) from None


class _Anything(BaseModel):
    pass


def as_json(fields: Mapping[str, Any]) -> bytes:
    body = json.dumps(fields).encode()
    try:
        inputs.parse(_Anything, body)
    except Invalid as invalid:
        raise ValueError(str(invalid)) from None
    return body
