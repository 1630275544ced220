"""From a stored configuration to a call that can be made."""

from ...adapters.errors import Failed
from ...adapters.models import Call
from ...events.sealing import CannotUnseal, Sealer
from ...events.signals.models import PROVIDERS, ModelConfig, key_purpose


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
