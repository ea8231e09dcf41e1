"""The optimizers that `optimizer=` names."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam, Optimizer

from unfolded_amp.core.errors import InputError

NARROWEST = 12  # a matrix with fewer rows or columns is a head, whose scale matters


def adam(parameters: Iterable[Tensor], rate: float) -> Optimizer:
    return Adam(parameters, rate, betas=(0.9, 0.99))


class MuonAndAdam(Optimizer):
    """Muon's orthogonal steps for the hidden matrices, and Adam for the rest."""

    def __init__(self, parameters: Iterable[Tensor], rate: float) -> None:
        if not hasattr(torch.optim, "Muon"):
            raise InputError(
                "optimizer=muon needs torch 2.9 or later: upgrade, or set optimizer=adam"
            )
        hidden, rest = list[Tensor](), list[Tensor]()
        for each in parameters:
            (hidden if each.ndim == 2 and min(each.shape) >= NARROWEST else rest).append(each)
        if not (hidden and rest):
            raise InputError(
                "optimizer=muon is for networks with hidden layers: set optimizer=adam"
            )
        muon = torch.optim.Muon(hidden, rate, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
        self.parts = muon, adam(rest, rate)
        super().__init__([part.param_groups[0] for part in self.parts], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for part, group in zip(self.parts, self.param_groups, strict=True):
            part.param_groups, part.state = [group], self.state  # a resumed run has replaced both
            part.step()
        return loss


OPTIMIZERS: dict[str, Callable[[Iterable[Tensor], float], Optimizer]] = {
    "adam": adam,
    "muon": MuonAndAdam,
}
