"""What a user can set of EP."""

from typing import Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from unfolded_amp.core.array import ArraySettings
from unfolded_amp.core.settings import Probability


class EpSettings(ArraySettings):
    iterations: PositiveInt = 20  # at most
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.5
    belief_threshold: Probability = 0.5
    log_odds_scale: PositiveFloat | None = None  # the shipped network needs none
    weights: str = "shipped"  # or "untrained", or the text that training wrote
    learn: bool = False
