"""The paper's two activity detectors, (39) and (41).

Each asks whether a given share of a user's entries exceeds a threshold. Here each returns
the level that this share reaches, so that one comparison decides and a sweep gives a ROC.
"""

import math
from typing import Literal

import torch
from pydantic import PositiveInt

from unfolded_amp.core.array import ArraySettings
from unfolded_amp.core.settings import Probability, Share
from unfolded_amp.core.shapes import Channel, PerEntry, PerUser
from unfolded_amp.inference.amp.denoiser import log_odds
from unfolded_amp.inference.amp.network import AmpSettings
from unfolded_amp.receivers.screened import ScreenSettings


class DetectorSettings(ArraySettings, AmpSettings, ScreenSettings):
    # The one behind `active` and `score`. The first weighs what the paper's two report.
    detector: Literal["evidence", "belief", "gain"] = "evidence"
    belief_threshold: Probability = 0.5  # ε_bi
    gain_threshold: Probability = 0.01  # ε_cg, over the largest amplitude
    share: Share = 0.9  # p_bi and p_cg
    detect_on: PositiveInt | None = None  # P̃ subcarriers; the rest are estimated afterwards


def belief_score(belief: PerEntry, share: float) -> PerUser:
    """The log-odds of the belief that `share` of each user's entries reach."""
    return log_odds(_level(belief, share))


def gain_score(channel: Channel, share: float) -> PerUser:
    """The log of the amplitude that `share` of each user's entries reach, over the peak."""
    amplitude = channel.detach().abs()
    tiny = torch.finfo(amplitude.dtype).tiny
    peak = amplitude.amax((-3, -2, -1)).clamp_min(tiny)
    return (_level(amplitude, share) / peak[:, None]).clamp_min(1e-30).log()


def _level(values: PerEntry, share: float) -> PerUser:
    entries = values.transpose(-3, -2).flatten(-2)
    count = entries.shape[-1]
    needed = max(math.ceil(share * count - 1e-9), 1)
    return entries.kthvalue(count - needed + 1).values
