"""Google, over generateContent."""

from typing import Any, ClassVar

import httpx2
from google.genai.client import Client, DebugConfig
from google.genai.types import HttpOptions
from pydantic_ai.models import Model
from pydantic_ai.models.google import GoogleModel
from pydantic_ai.providers.google import GoogleProvider
from pydantic_ai.settings import ModelSettings

from ....events.signals.values import Shown
from .base import NO_KEY, Dialect, text_of


class Google(Dialect):
    base_url = "https://generativelanguage.googleapis.com"
    sample_reply: ClassVar[dict[str, Any]] = {
        "candidates": [
            {"finishReason": "STOP", "content": {"role": "model", "parts": [{"text": "{}"}]}}
        ],
        "usageMetadata": {"promptTokenCount": 1, "candidatesTokenCount": 1},
    }

    def __init__(self, base_url: str, http: httpx2.AsyncClient) -> None:
        sdk = Client(
            vertexai=False,
            api_key=NO_KEY,
            debug_config=DebugConfig(client_mode=None, replays_directory=None, replay_id=None),
            http_options=HttpOptions(
                base_url=base_url, api_version="v1beta", httpx_async_client=http
            ),
        )
        self._provider = GoogleProvider(client=sdk)

    @staticmethod
    def credentials(key: str) -> dict[str, str]:
        return {"x-goog-api-key": key}

    def model(self, model_id: str) -> Model:
        return GoogleModel(model_id, provider=self._provider)

    def shown(self, body: dict[str, Any]) -> Shown:
        instructions = text_of(body.get("systemInstruction", {}).get("parts", ""))
        return Shown(instructions=instructions, data=text_of(body["contents"][-1]["parts"]))

    def least_reasoning(self, model: Model) -> ModelSettings:
        profile, least = model.profile, super().least_reasoning(model)
        by_level = profile.get("google_supports_thinking_level")
        if least and by_level and "google_thinking_levels" not in profile:
            return {"thinking": "low", "thinking_summary": False}  # not all accept "minimal"
        return least
