"""Anthropic, over Messages."""

from typing import Any, ClassVar

import httpx2
from anthropic import AsyncAnthropic
from pydantic_ai.models import Model
from pydantic_ai.models.anthropic import AnthropicModel
from pydantic_ai.providers.anthropic import AnthropicProvider

from ....events.signals.values import Shown
from .base import NO_KEY, Dialect, text_of


class Anthropic(Dialect):
    base_url = "https://api.anthropic.com"
    sample_reply: ClassVar[dict[str, Any]] = {
        "id": "sample",
        "type": "message",
        "role": "assistant",
        "model": "sample",
        "content": [{"type": "text", "text": "{}"}],
        "stop_reason": "end_turn",
        "usage": {"input_tokens": 1, "output_tokens": 1},
    }

    def __init__(self, base_url: str, http: httpx2.AsyncClient) -> None:
        sdk = AsyncAnthropic(
            api_key=NO_KEY,
            base_url=base_url,
            http_client=http,
            max_retries=0,
            open_telemetry=False,
            timeout=None,  # with its default, the SDK insists on streaming for a large token cap
        )
        self._provider = AnthropicProvider(anthropic_client=sdk)

    @staticmethod
    def credentials(key: str) -> dict[str, str]:
        return {"x-api-key": key, "anthropic-version": "2023-06-01"}

    def model(self, model_id: str) -> Model:
        return AnthropicModel(model_id, provider=self._provider)

    def shown(self, body: dict[str, Any]) -> Shown:
        data = text_of(body["messages"][-1]["content"])
        return Shown(instructions=text_of(body.get("system", "")), data=data)
