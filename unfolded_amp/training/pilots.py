"""A pilot matrix that is learned through the receiver."""

import torch
from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.numerics.signals import power
from unfolded_amp.training.data import Batch
from unfolded_amp.training.settings import Constraint


class PilotBook(nn.Module):
    """Starts from `pilots` [P, G, K]. Every user's sequence keeps the mean power `level`."""

    def __init__(self, pilots: Tensor, constraint: Constraint, level: float) -> None:
        super().__init__()
        self.shape, self.constraint, self.level = pilots.shape, constraint, level
        pilots = pilots[:1] if (pilots == pilots[0]).all() else pilots
        self.entries = nn.Parameter(torch.view_as_real(pilots / level**0.5).clone())

    def forward(self) -> Tensor:
        entries = torch.view_as_complex(self.entries)
        powers = power(entries)
        powers = powers.mean(1, keepdim=True) if self.constraint == "unit_power" else powers
        return (entries * (self.level / powers.clamp_min(1e-12)).sqrt()).expand(self.shape)


def sent_with(book: Tensor | None, batch: Batch) -> Batch:
    """The same users, channels and noise, had they sent these pilots."""
    frame = batch.frame
    if book is None:
        return batch
    if book.shape != frame.pilots.shape[1:]:
        raise InputError(
            "learn_pilots learns one book: give slots, system.users and system.subcarriers one "
            "value each, and no cases that change them"
        )
    pilots = book.to(frame.pilots).expand_as(frame.pilots)
    received = frame.received + (pilots - frame.pilots) @ frame.channel
    return batch._replace(frame=frame._replace(received=received, pilots=pilots))
