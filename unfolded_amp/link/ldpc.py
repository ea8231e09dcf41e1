"""The 5G LDPC code with its CRC, by TS 38.212. The encoders and the checks are Sionna's."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.numerics.precision import without_autocast
from unfolded_amp.simulation.tr38901 import own_sionna

CRC = 16
SWEEPS = 20  # of the layered decoder, which are worth about twice as many of a flooding one
SUREST = 30.0  # log-likelihood ratio


def fitting_bits(coded: int) -> range:
    """The payloads that one codeword of that length can carry, by its rates and its base graphs."""
    least = -(-coded // 5) if coded <= 5 * 3824 else -(-coded // 3)
    return range(max(least - CRC, 1), min(coded * 948 // 1024, 8448) - CRC + 1)


class Ldpc:
    """Rate-matched and interleaved. A log-likelihood ratio is positive for a 0."""

    def __init__(self, bits: int, coded: int, bits_per_symbol: int) -> None:
        with own_sionna(0):
            from sionna.phy.fec.crc import CRCEncoder
            from sionna.phy.fec.ldpc import LDPC5GEncoder

            self._crc: Any = CRCEncoder(f"CRC{CRC}", k=bits)
            code: Any = LDPC5GEncoder(bits + CRC, coded, bits_per_symbol)
            self._encoder, self.bits = code, bits
            self.encode(torch.zeros(1, bits))  # which builds them, before threads share them
        # The first 2 z bits are not sent. Fillers are zero, and so take no part in a check.
        columns = np.r_[: code.k, code.k_ldpc : code.n_ldpc][: 2 * code.z + coded]
        # Each check beyond the first 4 z has a parity bit of its own, and is idle without it.
        checks = max(len(columns) - code.k, 4 * code.z)
        columns = np.r_[: code.k, code.k_ldpc : code.k_ldpc + checks]
        self._checks = code.pcm[:checks][:, columns].tocsr()
        self._sent = 2 * code.z + code.out_int.long()

    def encode(self, payload: Tensor) -> Tensor:
        """[B, bits] to [B, coded], as booleans."""
        with without_autocast():
            word: Tensor = self._encoder(self._crc(payload.float()))
        return word > 0

    def decode(self, llr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The posterior ratios [B, coded], the payloads, and whether the checks and CRC hold."""
        from unfolded_amp.kernels.belief_propagation import propagate  # Numba is slow to import

        ratios = torch.ones(len(llr), self._checks.shape[1], dtype=torch.float64)
        ratios[:, self._sent] = llr.double().clamp(-SUREST, SUREST).exp()
        graph = self._checks.indptr, self._checks.indices
        valid = torch.from_numpy(propagate(ratios.numpy(), *graph, SWEEPS))
        decided = ratios[:, : self.bits + CRC] < 1
        with without_autocast():
            valid &= (self._crc(decided[:, : self.bits].float()) == decided).all(1)
        return ratios[:, self._sent].log().to(llr), decided[:, : self.bits], valid


ldpc = lru_cache(8)(Ldpc)
