"""Which model to call, and within what limits."""

from dataclasses import dataclass, field

from ...core.errors import Failed
from ...core.log.sealing import CannotUnseal, Sealer
from ...events.signals.models import PROVIDERS, ModelConfig, key_purpose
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


def call_for(model: str, config: ModelConfig, sealer: Sealer) -> Call:
    try:
        api_key = sealer.unseal(config.api_key, key_purpose(model))
    except CannotUnseal as error:
        raise Failed("KEY_UNREADABLE", str(error), permanent=True) from None
    return Call(
        provider=PROVIDERS[model],
        model_id=config.model_id,
        api_key=api_key,
        timeout_ms=config.timeout_ms,
        max_tokens=config.max_tokens,
        prompt_path=config.prompt_path,
    )
