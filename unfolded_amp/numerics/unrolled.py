"""What the loops over layers share."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn
from torch.utils.checkpoint import checkpoint

Output = TypeVar("Output")


class Unrolled(nn.Module):
    """A loop that calls each of its layers through `run_layer`."""

    recompute = False  # gradient checkpointing: trade time for memory

    def run_layer(self, layer: Callable[..., Output], *inputs: Any) -> Output:
        return checkpoint(layer, *inputs, use_reentrant=False) if self.recompute else layer(*inputs)
