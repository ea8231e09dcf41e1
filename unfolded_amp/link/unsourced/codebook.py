"""ODMA's codebook, as an operator: all that a message's first bits choose."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.link.polar import hashed


class Codebook:
    """Pilot k is column k of a DFT matrix, at random rows. Its entries have unit size."""

    def __init__(self, pilot_bits: int, pilot_uses: int, symbols: int, data_uses: int) -> None:
        self.size, self.pilot_uses, self.data_uses = 2**pilot_bits, pilot_uses, data_uses
        shuffled = hashed(np.array([self.size]), self.size)[0].argsort(kind="stable")
        self._rows = rows = torch.from_numpy(shuffled[:pilot_uses])
        self._roots = (2j * torch.pi * torch.arange(self.size).double() / self.size).exp()
        self._roots = self._roots.to(torch.complex64)
        self._lags = ((rows[:, None] - rows) % self.size).int().flatten()
        self._edges = np.arange(symbols + 1) * data_uses // symbols

    def pilots(self, indices: Tensor) -> Tensor:
        """[pilot uses, C]"""
        return self._roots[self._rows[:, None] * indices & self.size - 1]

    def energies(self, signal: Tensor) -> Tensor:
        """‖sᴴ Y‖² for every pilot, by one FFT of the autocorrelation over all antennas."""
        by_lag = signal.new_zeros(self.size).index_add_(
            0, self._lags, (signal @ signal.mH).flatten()
        )
        energies: Tensor = torch.fft.fft(by_lag).real
        return energies

    def pattern(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The data's uses [C, symbols], one in each stretch, and the scrambling [C, 2 symbols]."""
        random = (hashed(indices.numpy(), len(self._edges) - 1) >> 1).astype(np.int64)
        uses = self._edges[:-1] + (random >> 2) % np.diff(self._edges)
        flips = np.stack([random & 1, random & 2], -1).reshape(len(indices), 2 * uses.shape[1])
        return torch.from_numpy(uses), torch.from_numpy(flips > 0)


codebook = lru_cache(4)(Codebook)
