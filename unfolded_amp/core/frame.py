"""What was sent and what was heard."""

from typing import NamedTuple

from torch import Tensor


class Frame(NamedTuple):
    """Simulated frames with their truth. A receiver gets the first two fields alone.

    Model: on each subcarrier, `received = pilots @ channel + noise`, (11).
    Assumes: white complex Gaussian noise, and a channel that stands still for the G slots.
    Settings: none.
    Shapes: as below, for P subcarriers, G slots, K users and M antennas.
    """

    received: Tensor  # [..., P, G, M] complex
    pilots: Tensor  # [..., P, G, K] complex
    channel: Tensor  # [..., P, K, M] complex; zero for a silent user
    active: Tensor  # [..., K] bool
    noise_variance: Tensor  # [..., P]
