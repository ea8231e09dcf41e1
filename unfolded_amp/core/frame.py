"""What was sent and what was heard."""

from typing import NamedTuple

from torch import Tensor


class Frame(NamedTuple):
    """Frames of the model Y = S X + N, (11). A receiver gets the first two fields alone."""

    received: Tensor  # [..., P, G, M] complex
    pilots: Tensor  # [..., P, G, K] complex
    channel: Tensor  # [..., P, K, M] complex; zero for a silent user
    active: Tensor  # [..., K] bool
    noise_variance: Tensor  # [..., P]
