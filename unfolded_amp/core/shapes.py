"""Tensor shapes for annotations. The tests check them at run time."""

from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

Received = Complex[Tensor, "batch subcarriers slots antennas"]
Pilots = Complex[Tensor, "batch subcarriers slots users"]
Channel = Complex[Tensor, "batch subcarriers users antennas"]
# Real, one per entry of the channel. An axis along which it is constant may have length 1.
PerEntry = Float[Tensor, "batch #subcarriers #users #antennas"]
PerUser = Float[Tensor, "batch users"]
Activity = Bool[Tensor, "batch users"]
PerTrial = Float[Tensor, " batch"]
Counts = Int[Tensor, " batch"]
