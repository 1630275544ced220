"""What the client needs to know about a provider."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import httpx2
from pydantic_ai.models import Model
from pydantic_ai.settings import ModelSettings

from ....events.signals.values import Shown

NO_KEY = "added-on-the-wire"


class Dialect(ABC):
    base_url: ClassVar[str]
    sample_reply: ClassVar[dict[str, Any]]

    @abstractmethod
    def __init__(self, base_url: str, http: httpx2.AsyncClient) -> None: ...

    @staticmethod
    @abstractmethod
    def credentials(key: str) -> dict[str, str]:
        """The headers that the provider demands."""

    @abstractmethod
    def model(self, model_id: str) -> Model: ...

    @abstractmethod
    def shown(self, body: dict[str, Any]) -> Shown:
        """Read from the request as it was sent."""

    def least_reasoning(self, model: Model) -> ModelSettings:
        """Reasoning counts against the token cap. A model not known to reason is told nothing."""
        return {"thinking": False} if model.profile.get("thinking_enabled_by_default") else {}


def text_of(content: str | list[dict[str, Any]]) -> str:
    return content if isinstance(content, str) else "\n\n".join(part["text"] for part in content)
