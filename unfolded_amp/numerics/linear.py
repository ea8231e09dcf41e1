"""Linear estimates of X from Y = S X + N. They work in double precision and return the input's."""

import torch
from torch import Tensor

from unfolded_amp.numerics.precision import in_double, like

RIDGE = 1e-11  # over the mean diagonal: keeps a singular system solvable


def least_squares(pilots: Tensor, received: Tensor) -> Tensor:
    """For pilots [..., G, K]; the solution of least norm where K > G."""
    s, y = in_double(pilots), in_double(received)
    tall = s.shape[-2] >= s.shape[-1]
    solution = _solve(s.mH @ s, s.mH @ y) if tall else s.mH @ _solve(s @ s.mH, y)
    return like(solution, received)


def lmmse(pilots: Tensor, received: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
    """For users of zero mean and the given variance [..., K], in noise of variance [...]."""
    s, y = in_double(pilots), in_double(received)
    weighted = s * in_double(variance)[..., None, :]
    covariance = weighted @ s.mH + in_double(noise_variance)[..., None, None] * _identity(y)
    return like(weighted.mH @ _solve(covariance, y), received)


def fewest_columns(received: Tensor) -> Tensor:
    """At most G columns with the same Y Yᴴ."""
    upper: Tensor = torch.linalg.qr(received.mH, mode="r").R
    return upper.mH


def _solve(gram: Tensor, right: Tensor) -> Tensor:
    level = gram.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    ridge = (RIDGE * level).masked_fill(level == 0, 1)
    return torch.cholesky_solve(right, torch.linalg.cholesky(gram + ridge * _identity(right)))


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-2], dtype=like.real.dtype, device=like.device)
