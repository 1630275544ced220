"""Kinds of field that several routes take."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from ..core.log.inputs import NO_BOOLEAN
from ..events.fleet import KEY_SCOPES, KeyScope


def one_word(text: str) -> str:
    """For keys and the like, which are pasted with stray white space and then sent in headers."""
    word = text.strip()
    if not (word.isascii() and word.isprintable()) or " " in word:
        raise ValueError("must be printable ASCII with no spaces")
    return word


def filled(text: str) -> str:
    if not text.strip():
        raise ValueError("must not be empty")
    return text


def _digits_only(value: object) -> object:
    if isinstance(value, str) and not (value.isascii() and value.isdigit()):
        raise ValueError("must be a whole number")
    return value


def _in_order(scopes: list[KeyScope]) -> list[KeyScope]:
    return [scope for scope in KEY_SCOPES if scope in scopes]


Scopes = Annotated[list[KeyScope], Field(min_length=1), AfterValidator(_in_order)]
KeyOrEmpty = Annotated[str, Field(max_length=4096), AfterValidator(one_word)]
ApiKey = Annotated[KeyOrEmpty, AfterValidator(filled)]
Number = Annotated[int, Field(ge=0), NO_BOOLEAN, BeforeValidator(_digits_only)]
