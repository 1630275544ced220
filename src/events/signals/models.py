"""The models that judge signals, and how each is configured."""

from ...core.log.events import Event, Value, own_stream
from ...core.log.sealing import Sealed
from .values import Provider

PROVIDERS: dict[str, Provider] = {
    "chatgpt": "openai",
    "gemini": "google",
    "claude": "anthropic",
    "deepseek": "deepseek",
}
BASELINE = "baseline"
MODEL_NAMES = (*PROVIDERS, BASELINE)


def model_subject(model: str) -> str:
    return f"botplane.models.{model}"


def key_purpose(model: str) -> str:
    return f"the API key of {model}"


class ModelConfig(Value):
    api_key: Sealed
    api_key_masked: str
    model_id: str
    enabled: bool
    timeout_ms: int
    max_tokens: int
    prompt_path: str | None


class ModelConfigured(Event, name="model.configured"):
    """An admin set or changed a model's configuration. This is the whole of it."""

    model: str
    config: ModelConfig


class ModelTested(Event, name="model.tested"):
    """A real call was made to try the model's key."""

    model: str
    success: bool
    message: str


class ModelRemoved(Event, name="model.removed"):
    """An admin deleted a model's configuration."""

    model: str


MODELS = own_stream(
    "models",
    "How each model is configured",
    [ModelConfigured, ModelTested, ModelRemoved],
    closes_if_damaged=True,
)
