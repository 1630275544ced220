"""The models' configurations, kept in memory so that a change applies to the next call."""

from dataclasses import replace

from ...core.log.events import Event, Recorded
from ...core.projecting.memory import Memory
from ...events.signals import models
from ...events.signals.models import PROVIDERS, ModelConfig, model_subject
from .state import ModelState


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

    def known_enabled(self) -> int:
        """How many are enabled, as far as this process has read."""
        return sum(state.config.enabled for state, _ in self._states.values() if state.config)

    async def enabled(self) -> dict[str, ModelConfig]:
        configs = {model: state.config for model, state in (await self.current()).items()}
        return {model: config for model, config in configs.items() if config and config.enabled}
