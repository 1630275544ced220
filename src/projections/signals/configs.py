"""The models' configurations, kept in memory so that a change applies to the next call."""

from dataclasses import dataclass, replace
from datetime import datetime

from ...events.base import Event, Recorded
from ...events.signals import models
from ...events.signals.models import PROVIDERS, ModelConfig, model_subject
from ..memory import Memory


@dataclass(frozen=True)
class ModelState:
    config: ModelConfig | None = None
    test_passed: bool | None = None
    tested_at: datetime | None = None

    def reaches_the_same(self, other: ModelConfig) -> bool:
        """Whether a test of one says anything about the other."""
        ours = self.config and (self.config.api_key, self.config.model_id)
        return ours == (other.api_key, other.model_id)


class ModelConfigs(Memory[ModelState]):
    stream = models.MODELS
    initial = ModelState()

    def evolve(self, state: ModelState, recorded: Recorded[Event]) -> ModelState:
        match recorded.event:
            case models.ModelConfigured(config=config):
                tested = state if state.reaches_the_same(config) else ModelState()
                return replace(tested, config=config)
            case models.ModelTested(success=success):
                return replace(state, test_passed=success, tested_at=recorded.time)
        return ModelState()

    async def current(self) -> dict[str, ModelState]:
        """The models that are configured, as the log has them now."""
        await self.catch_up()
        states = {model: self.known(model_subject(model))[0] for model in PROVIDERS}
        return {model: state for model, state in states.items() if state.config}

    async def enabled(self) -> dict[str, ModelConfig]:
        configs = {model: state.config for model, state in (await self.current()).items()}
        return {model: config for model, config in configs.items() if config and config.enabled}
