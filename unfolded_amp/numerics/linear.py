"""Linear estimates of X from Y = S X + N. They work in double precision and return the input's."""

import torch
from torch import Tensor

RIDGE = 1e-11  # over the mean diagonal: keeps a singular system solvable


def least_squares(pilots: Tensor, received: Tensor) -> Tensor:
    """For pilots [..., G, K]; the solution of least norm where K > G."""
    s, y = pilots.to(torch.complex128), received.to(torch.complex128)
    tall = s.shape[-2] >= s.shape[-1]
    solution = _solve(s.mH @ s, s.mH @ y) if tall else s.mH @ _solve(s @ s.mH, y)
    return solution.to(received.dtype)


def lmmse(pilots: Tensor, received: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
    """For users of zero mean and the given variance [..., K], in noise of variance [...]."""
    s, y = pilots.to(torch.complex128), received.to(torch.complex128)
    weighted = s * variance[..., None, :]
    covariance = weighted @ s.mH + noise_variance[..., None, None] * _identity(y)
    return (weighted.mH @ _solve(covariance, y)).to(received.dtype)


def _solve(gram: Tensor, right: Tensor) -> Tensor:
    level = gram.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    ridge = (RIDGE * level).masked_fill(level == 0, 1)
    return torch.cholesky_solve(right, torch.linalg.cholesky(gram + ridge * _identity(right)))


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-2], dtype=like.real.dtype, device=like.device)
