"""Quantities as Kubernetes writes them, such as `500m` and `4Gi`."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, Field

_DECIMAL = {"n": -9, "u": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "E": 18}
_FACTORS = {suffix: Decimal(10) ** power for suffix, power in _DECIMAL.items()} | {
    f"{letter}i": Decimal(1024) ** power for power, letter in enumerate("KMGTPE", 1)
}
_QUANTITY = re.compile(r"(\+?(?:\d+\.?\d*|\.\d+))(?:([eE][+-]?\d{1,2})|([a-zA-Z]*))", re.ASCII)


def amount(text: str) -> Decimal:
    parts = _QUANTITY.fullmatch(text)
    if not parts or (parts[3] or "") not in _FACTORS:
        raise ValueError("must be a Kubernetes quantity, such as 500m, 2, 512Mi or 4Gi")
    return Decimal(parts[1] + (parts[2] or "")) * _FACTORS[parts[3] or ""]


def _checked(text: str) -> str:
    if amount(text := text.strip()) >= 2**63:
        raise ValueError("is too large")
    return text


def _positive(text: str) -> str:
    if not amount(text):
        raise ValueError("must be greater than zero")
    return text


Quantity = Annotated[str, Field(max_length=32), AfterValidator(_checked)]
Size = Annotated[Quantity, AfterValidator(_positive)]
