"""What the routes of signals use."""

from dataclasses import dataclass

from ....adapters.models import Models, Prompts
from ....core.projecting.history import History
from ....projections.signals.configs import ModelConfigs
from ....projections.signals.feed import DecisionFeed
from ....projections.signals.state import SignalState
from ...quotas import Quota


@dataclass(frozen=True)
class SignalsContext:
    history: History[SignalState]
    configs: ModelConfigs
    feed: DecisionFeed
    models: Models
    prompts: Prompts
    rate: Quota
