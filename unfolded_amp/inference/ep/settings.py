"""What a user can set of EP."""

from collections import Counter
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PositiveFloat, PositiveInt

from unfolded_amp.core.array import ArraySettings
from unfolded_amp.core.settings import Probability
from unfolded_amp.core.weights import WeightsSetting


class EpSettings(ArraySettings):
    iterations: PositiveInt = 20  # at most
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.5
    belief_threshold: Probability = 0.5
    log_odds_scale: PositiveFloat | None = None  # the shipped network needs none
    weights: WeightsSetting = "shipped"
    learn: bool = False
    fused: bool = True  # use the CPU kernels wherever they apply


def _distinct(indices: list[int]) -> list[int]:
    if repeated := [index for index, count in Counter(indices).items() if count > 1]:
        raise ValueError(f"{repeated[0]} stands there twice")
    return indices


Indices = Annotated[
    list[Annotated[int, Field(gt=-(2**31), lt=2**31)]],
    Field(min_length=1),
    BeforeValidator(lambda given: np.atleast_1d(np.squeeze(given)).tolist()),  # as MATLAB has them
    AfterValidator(_distinct),
]


class BandSettings(ArraySettings):
    subcarrier_indices: Indices | None = None  # by default 0 to P - 1
    largest_system: PositiveInt = 192  # subcarriers x slots; a larger one is split into bands

    def band_limit(self, slots: int) -> int:
        """The most subcarriers in one band."""
        return self.largest_system // slots


class WidebandSettings(BandSettings, EpSettings):
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.2
    extra_indices: Indices | None = None  # of subcarriers on which the channel is wanted too
    ep_weights: WeightsSetting = "shipped"  # of the EP that it starts from
