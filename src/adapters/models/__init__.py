"""The models that judge a signal. Importing this loads none of their libraries."""

from .call import DEFAULT_MODEL_IDS, Call
from .models import Models
from .prompts import Prompts
from .rules import baseline

__all__ = ["DEFAULT_MODEL_IDS", "Call", "Models", "Prompts", "baseline"]
