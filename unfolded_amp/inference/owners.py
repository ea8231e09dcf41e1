"""The candidates of a batch stand in one row, frame after frame, so that no padding is worked on.

User k of frame b has the index b K + k. What a frame has for each user or site is stacked likewise,
as [B K, ...] and [B S, ...]. So a lone frame is a batch of one as it stands.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Owners(NamedTuple):
    """Leads from the frames to their candidates, and back."""

    candidates: Tensor  # [C]
    frame: Tensor  # [C] of each
    frames: int  # B
    users: int  # K

    @classmethod
    def of(cls, candidates: Tensor, frames: int, users: int) -> Self:
        return cls(candidates, candidates // users, frames, users)

    def among(self, places: Tensor) -> Self:
        return self._replace(candidates=self.candidates[places], frame=self.frame[places])

    def to(self, device: torch.device) -> Self:
        return self._replace(candidates=self.candidates.to(device), frame=self.frame.to(device))

    def spread(self, values: Tensor) -> Tensor:
        """From [B, ...] to what broadcasts as [C, ...]."""
        return values if self.frames == 1 else values.index_select(0, self.frame)

    def by_link(self, of_sites: Tensor) -> Tensor:
        """From [B S, ...] to what broadcasts as [C, S, ...]."""
        return self.spread(of_sites.unflatten(0, (self.frames, -1)))

    def sum(self, values: Tensor) -> Tensor:
        """From [C, ...] to [B, ...]."""
        if self.frames == 1:
            return values.sum(0, keepdim=True)
        return values.new_zeros(self.frames, *values.shape[1:]).index_add_(0, self.frame, values)

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """[B], over all axes."""
        if self.frames == 1:  # which may be too large for a temporary
            return left.flatten().dot(right.flatten())[None]
        return self.sum((left * right).flatten(1).sum(1))

    def counts(self) -> Tensor:
        """[B]"""
        return self.sum(torch.ones_like(self.frame))

    def padded(self, values: Tensor, filling: float) -> Tensor:
        """From [C, ...] to a row for each frame, [B, at most K, ...]."""
        if self.frames == 1:
            return values[None]
        whole = values.new_full((self.frames * self.users, *values.shape[1:]), filling)
        return whole.index_copy(0, self.candidates, values).unflatten(0, (self.frames, -1))
