"""Which model to call, and within what limits."""

from dataclasses import dataclass, field

from ...events.signals.values import Provider

DEFAULT_MODEL_IDS: dict[Provider, str] = {
    "openai": "gpt-6-luna",
    "google": "gemini-3.5-flash-lite",
    "anthropic": "claude-sonnet-5",
    "deepseek": "deepseek-flash",
}
"""Each can answer with little or no reasoning, so 1000 tokens are enough."""


@dataclass(frozen=True)
class Call:
    provider: Provider
    model_id: str
    api_key: str = field(repr=False)
    timeout_ms: int
    max_tokens: int
    prompt_path: str | None
