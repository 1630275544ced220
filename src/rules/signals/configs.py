"""Rules for one model's configuration."""

from collections.abc import Mapping
from typing import Any

from ...core.errors import Invalid, NotFound
from ...core.log.events import Event
from ...events.signals import models
from ...events.signals.models import ModelConfig
from ...projections.signals.state import ModelState


class NotConfigured(NotFound):
    def __init__(self) -> None:
        super().__init__("LLM configuration not found")


def put(state: ModelState, model: str, fields: Mapping[str, Any]) -> list[Event]:
    """`fields` lacks the key if the admin sent back its mask."""
    if state.config is None and "api_key" not in fields:
        raise Invalid.field("api_key", "is a mask, not a key")
    config = ModelConfig(**(dict(state.config) if state.config else {}) | dict(fields))
    return [models.ModelConfigured(model=model, config=config)] if config != state.config else []


def patch(state: ModelState, model: str, fields: Mapping[str, Any]) -> list[Event]:
    if state.config is None:
        raise NotConfigured
    return put(state, model, fields)


def remove(state: ModelState, model: str) -> list[Event]:
    if state.config is None:
        raise NotConfigured
    return [models.ModelRemoved(model=model)]


def note_test(
    state: ModelState, model: str, tested: ModelConfig, success: bool, message: str
) -> list[Event]:
    """Nothing, if the key or the model id changed while the test ran."""
    if not state.reaches_the_same(tested):
        return []
    return [models.ModelTested(model=model, success=success, message=message)]
