"""The models that judge a signal. Importing this loads none of their libraries."""

from .baseline_model import baseline
from .call import DEFAULT_MODEL_IDS, Call, call_for
from .models import Models
from .prompts import Prompts

__all__ = ["DEFAULT_MODEL_IDS", "Call", "Models", "Prompts", "baseline", "call_for"]
