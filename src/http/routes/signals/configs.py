"""The models' configurations. A change applies to the next call, with no restart."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field

from ....adapters.models import DEFAULT_MODEL_IDS, call_for
from ....core.errors import Failed, Invalid
from ....core.log.events import Event
from ....core.log.inputs import AS_LOWER, NO_BOOLEAN, Instant
from ....core.log.sealing import is_mask, masked
from ....events.signals.models import PROVIDERS, key_purpose, model_subject
from ....events.signals.values import Provider
from ....projections.signals.state import ModelState
from ....rules.signals import configs as rules
from ...access import LENS_ADMIN
from ...dialects import SIGNALS
from ...endpoint import Routes
from ...fields import ApiKey, filled, one_word
from ...plane import Plane
from .context import SignalsContext

routes = Routes("Models", SIGNALS)

PATH = "/api/v1/llm-configs/{model_name}"
MISSING = {404: "The model is not configured"}


Name = Annotated[str, AS_LOWER, Field(description=", ".join(PROVIDERS))]
ModelId = Annotated[str, Field(max_length=200), AfterValidator(one_word), AfterValidator(filled)]
Timeout = Annotated[int, Field(ge=1, le=600_000), NO_BOOLEAN]
MaxTokens = Annotated[int, Field(ge=1, le=200_000), NO_BOOLEAN]


class Changes(BaseModel):
    """Null for `model_id` or `prompt_path` goes back to the default."""

    api_key: ApiKey | None = Field(None, description="Its mask, sent back, leaves it as it is")
    model_id: ModelId | None = None
    enabled: bool | None = None
    timeout_ms: Timeout | None = None
    max_tokens: MaxTokens | None = None
    prompt_path: str | None = Field(None, max_length=500, description="In BOTPLANE_PROMPT_DIR")


class Whole(Changes):
    api_key: ApiKey


_DEFAULTS = {"enabled": True, "timeout_ms": 30_000, "max_tokens": 1000}


class Config(BaseModel):
    model_name: str
    provider: Provider
    model_id: str
    enabled: bool
    timeout_ms: int
    max_tokens: int
    prompt_path: str | None
    api_key_masked: str


class TestedConfig(Config):
    validation_status: Literal["ok", "error"] | None
    last_validated_at: Instant | None

    @classmethod
    def of(cls, model: str, state: ModelState) -> "TestedConfig":
        if state.config is None:
            raise rules.NotConfigured
        return cls(
            **dict(state.config),
            model_name=model,
            provider=PROVIDERS[model],
            validation_status=("ok" if state.test_passed else "error") if state.tested_at else None,
            last_validated_at=state.tested_at,
        )


class Configs(BaseModel):
    items: list[TestedConfig]
    total: int


@routes("GET", "/api/v1/llm-configs", access=LENS_ADMIN)
async def list_llm_configs(plane: Plane) -> Configs:
    """List the configured models, with their keys masked."""
    states = await plane[SignalsContext].configs.current()
    return Configs(items=[TestedConfig.of(*item) for item in states.items()], total=len(states))


@routes("GET", PATH, access=LENS_ADMIN, also=MISSING)
async def get_llm_config(plane: Plane, model_name: Name) -> TestedConfig:
    """Show one model's configuration."""
    return TestedConfig.of(model_name, await _state(plane, model_name))


@routes("PUT", PATH, access=LENS_ADMIN)
async def put_llm_config(plane: Plane, model_name: Name, body: Whole) -> Config:
    """Configure a model. What is left out takes its default."""
    if model_name not in PROVIDERS:
        raise Invalid.field("model_name", f"must be one of {', '.join(PROVIDERS)}")
    fields = _DEFAULTS | await _as_stored(plane, model_name, body.model_dump())
    await _execute(plane, model_name, lambda state: rules.put(state, model_name, fields))
    return Config(**dict(await get_llm_config(plane, model_name)))


@routes("PATCH", PATH, access=LENS_ADMIN, also=MISSING)
async def patch_llm_config(plane: Plane, model_name: Name, body: Changes) -> TestedConfig:
    """Change some of a model's configuration."""
    await get_llm_config(plane, model_name)
    fields = await _as_stored(plane, model_name, body.model_dump(exclude_unset=True))
    await _execute(plane, model_name, lambda state: rules.patch(state, model_name, fields))
    return await get_llm_config(plane, model_name)


@routes("POST", PATH + "/enable", access=LENS_ADMIN, also=MISSING)
async def enable_llm_config(plane: Plane, model_name: Name) -> TestedConfig:
    """Have the model judge the signals from now on."""
    return await patch_llm_config(plane, model_name, Changes(enabled=True))


@routes("POST", PATH + "/disable", access=LENS_ADMIN, also=MISSING)
async def disable_llm_config(plane: Plane, model_name: Name) -> TestedConfig:
    """Stop asking the model."""
    return await patch_llm_config(plane, model_name, Changes(enabled=False))


class Deleted(BaseModel):
    status: Literal["deleted"] = "deleted"
    model_name: str


@routes("DELETE", PATH, access=LENS_ADMIN, also=MISSING)
async def delete_llm_config(plane: Plane, model_name: Name) -> Deleted:
    """Delete a model's configuration."""
    await get_llm_config(plane, model_name)
    await _execute(plane, model_name, lambda state: rules.remove(state, model_name))
    return Deleted(model_name=model_name)


class Tested(BaseModel):
    model_name: str
    success: bool
    message: str
    latency_ms: int


@routes("POST", PATH + "/test", access=LENS_ADMIN, also=MISSING)
async def test_llm_config(plane: Plane, model_name: Name) -> Tested:
    """Try the model's key with a minimal real call."""
    if (config := (await _state(plane, model_name)).config) is None:
        raise rules.NotConfigured
    try:
        latency = await plane[SignalsContext].models.check(
            call_for(model_name, config, plane.sealer)
        )
        success, message = True, "API key is valid"
    except Failed as failure:
        latency, success, message = 0, False, failure.message
    await _execute(
        plane,
        model_name,
        lambda now: rules.note_test(now, model_name, config, success, message),
    )
    return Tested(model_name=model_name, success=success, message=message, latency_ms=latency)


async def _state(plane: Plane, model: str) -> ModelState:
    return (await plane[SignalsContext].configs.current()).get(model, ModelState())


async def _execute(
    plane: Plane, model: str, decide: Callable[[ModelState], Sequence[Event]]
) -> None:
    await plane.record(plane[SignalsContext].configs, model_subject(model), decide)


async def _as_stored(plane: Plane, model: str, given: dict[str, Any]) -> dict[str, Any]:
    """The given fields with the key sealed, the prompt checked and nulls resolved."""
    fields = {name: given[name] for name in _DEFAULTS if given.get(name) is not None}
    if "model_id" in given:
        fields["model_id"] = given["model_id"] or DEFAULT_MODEL_IDS[PROVIDERS[model]]
    if "prompt_path" in given:
        fields["prompt_path"] = given["prompt_path"] or None
        try:
            await asyncio.to_thread(plane[SignalsContext].prompts.read, fields["prompt_path"])
        except Failed as failure:
            raise Invalid.field("prompt_path", failure.message) from None
    if (key := given.get("api_key")) and not is_mask(key):
        held = (await _state(plane, model)).config
        fields["api_key"] = plane.sealer.reseal(
            held.api_key if held else None, key, key_purpose(model)
        )
        fields["api_key_masked"] = masked(key)
    return fields
