"""What the loops over layers share."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unfolded_amp.numerics.precision import without_autocast

Output = TypeVar("Output")


class Unrolled(nn.Module):
    """A loop that calls each of its layers through `run_layer`."""

    recompute = False  # gradient checkpointing: trade time for memory

    def run_layer(self, layer: Callable[..., Output], *inputs: Any) -> Output:
        def run(*inputs: Any) -> Output:
            with without_autocast():
                return layer(*inputs)

        return checkpoint(run, *inputs, use_reentrant=False) if self.recompute else run(*inputs)

    def load_kernels(self) -> None:
        """Compile or load those that it runs, if any."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Its weights are real, and `.to(torch.complex128)` asks only for their precision."""

        def keeping_real(weights: Tensor) -> Tensor:
            moved = fn(weights)
            if weights.is_complex() or not moved.is_complex():
                return moved
            return moved.real.clone(memory_format=torch.contiguous_format)

        return super()._apply(keeping_real, recurse)
