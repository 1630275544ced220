"""OpenAI and DeepSeek, over Chat Completions."""

from typing import Any, ClassVar

import httpx2
from openai import AsyncOpenAI
from pydantic_ai.models import Model
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers import Provider
from pydantic_ai.providers.deepseek import DeepSeekProvider
from pydantic_ai.providers.openai import OpenAIProvider
from pydantic_ai.settings import ModelSettings

from ....events.signals.values import Shown
from .base import NO_KEY, Dialect, text_of


class OpenAI(Dialect):
    base_url = "https://api.openai.com/v1"
    sample_reply: ClassVar[dict[str, Any]] = {
        "id": "sample",
        "object": "chat.completion",
        "created": 1,
        "model": "sample",
        "choices": [
            {"index": 0, "finish_reason": "stop", "message": {"role": "assistant", "content": "{}"}}
        ],
        "usage": {
            "prompt_tokens": 1,
            "completion_tokens": 1,
            "total_tokens": 2,
            "prompt_tokens_details": {"cached_tokens": 0},
            "completion_tokens_details": {"reasoning_tokens": 0},
        },
    }
    provider: ClassVar[type[OpenAIProvider | DeepSeekProvider]] = OpenAIProvider

    def __init__(self, base_url: str, http: httpx2.AsyncClient) -> None:
        sdk = AsyncOpenAI(api_key=NO_KEY, base_url=base_url, http_client=http, max_retries=0)
        self._provider: Provider[AsyncOpenAI] = self.provider(openai_client=sdk)

    @staticmethod
    def credentials(key: str) -> dict[str, str]:
        return {"authorization": f"Bearer {key}"}

    def model(self, model_id: str) -> Model:
        return OpenAIChatModel(model_id, provider=self._provider)

    def shown(self, body: dict[str, Any]) -> Shown:
        *instructions, data = (text_of(message["content"]) for message in body["messages"])
        return Shown(instructions="\n\n".join(instructions), data=data)


class DeepSeek(OpenAI):
    base_url = "https://api.deepseek.com"
    provider = DeepSeekProvider

    def least_reasoning(self, model: Model) -> ModelSettings:
        if model.profile.get("thinking_enabled_by_default"):
            return {"extra_body": {"thinking": {"type": "disabled"}}}
        return {}
