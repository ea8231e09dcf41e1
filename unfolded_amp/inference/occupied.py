"""The occupied bins of all links stand in one row, so that no empty bin is worked on."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_amp.core.array import AntennaArray


class Occupied(NamedTuple):
    """Leads from the bins [K, S, N] to the C occupied ones, and back. Each line has some."""

    empty: Tensor  # [K, S, N]
    places: Tensor  # [C] rising, among all K S N
    starts: Tensor  # [lines + 1] where each line of a panel begins in the row, and where it ends
    firsts: Tensor  # [K + 1] the same for each user. It stays on the CPU, for `split`.

    @classmethod
    def of(cls, mask: Tensor, array: AntennaArray) -> Self:
        starts = pad(by_line(mask, array).sum(1).cumsum(0), (1, 0))
        firsts = starts[:: (len(starts) - 1) // len(mask)].cpu()
        return cls(~mask, mask.flatten().nonzero()[:, 0], starts, firsts)

    def among(self, users: Tensor) -> tuple[Tensor, Self]:
        """The places in the row of those users' bins, and those."""
        counts, empty = self.starts.diff().view(len(self.empty), -1)[users], self.empty[users]
        rows = torch.isin(self.places // empty[0].numel(), users).nonzero()[:, 0]
        starts = pad(counts.flatten().cumsum(0), (1, 0))
        places, firsts = (~empty).flatten().nonzero()[:, 0], starts[:: counts.shape[1]].cpu()
        return rows, type(self)(empty, places, starts, firsts)

    def split(self, users: int, device: torch.device) -> Iterator[tuple[slice, slice, Self]]:
        """That many users at a time: their slice, that of their bins in the row, and those."""
        firsts, lines = self.firsts.tolist(), (len(self.starts) - 1) // len(self.empty)
        for k in range(0, len(self.empty), users):
            end = min(k + users, len(self.empty))
            some, row = slice(k, end), slice(firsts[k], firsts[end])
            places = self.places[row] - k * self.empty[0].numel()
            starts = self.starts[k * lines : end * lines + 1] - row.start
            empty, places, starts = (each.to(device) for each in (self.empty[some], places, starts))
            yield some, row, type(self)(empty, places, starts, self.firsts[k : end + 1] - row.start)

    def links(self) -> Tensor:
        """[C] among all K S"""
        return self.places // self.empty.shape[2]

    def neighbours(self) -> tuple[Tensor, Tensor]:
        """[C] the occupied bin before each and the one after, in a line that wraps around."""
        own = torch.arange(len(self.places), device=self.places.device)
        first, last = self.starts[:-1], self.starts[1:] - 1
        return (own - 1).index_copy(0, first, last), (own + 1).index_copy(0, last, first)

    def picked(self, values: Tensor) -> Tensor:
        """From [K, S, N, ...] to [C, ...]."""
        return values.flatten(0, 2).index_select(0, self.places)

    def merged(self, even: Tensor, own: Tensor) -> Tensor:
        """[K, S, N, ...] from values for all bins, which broadcast, and their own [C, ...]."""
        whole = own.new_empty(*self.empty.shape, *own.shape[1:]).copy_(even)
        whole.flatten(0, 2).index_copy_(0, self.places, own)
        return whole

    def by_delay(self, even: Tensor, own: Tensor) -> Tensor:
        """[K, S, D] sums over the bins, of [K, S, N, 1] where they are empty and of [C, D]."""
        sums = own.new_zeros(self.empty.shape[:2].numel(), own.shape[1])
        sums = sums.index_add_(0, self.links(), own).unflatten(0, self.empty.shape[:2])
        return sums + (even * self.empty[..., None]).sum(2)


def by_line(values: Tensor, array: AntennaArray) -> Tensor:
    """[K, S, N] as [lines, columns]. A site that is not split into bins is one line."""
    bins = values.shape[2]
    return values.reshape(-1, max(bins // (array.polarisations * array.rows), 1))
