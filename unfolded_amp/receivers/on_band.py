"""What the receivers that work in delay share: they know where each subcarrier lies."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.estimate import Estimate
from unfolded_amp.inference.delays import Delays
from unfolded_amp.inference.ep.settings import BandSettings
from unfolded_amp.receivers.live import Part
from unfolded_amp.receivers.on_array import OnArray


class OnBand(OnArray):
    """It knows the live subcarriers' `indices`."""

    settings: BandSettings

    def indices(self, subcarriers: int) -> Tensor:
        """[P] for a whole frame."""
        given = self.settings.subcarrier_indices
        if given and len(given) != subcarriers:
            raise InputError(
                f"subcarrier_indices has {len(given)} entries, but the frame has {subcarriers} "
                "subcarriers: give one for each, in the frame's order"
            )
        return torch.tensor(given) if given else torch.arange(subcarriers)

    def run_on(self, frame: Any, **told: Tensor) -> Estimate:
        """A recording knows where its subcarriers lie, which serves unless the settings say."""
        places = getattr(frame, "subcarrier_indices", None)
        if places is None or self.settings.subcarrier_indices:
            return super().run_on(frame, **told)
        other = copy.copy(self)
        other.settings = self.settings.model_copy(update={"subcarrier_indices": places})
        return other.run_on(frame, **told)

    def memory_in_delay(
        self, subcarriers: int, slots: int, users: int, antennas: int, oversampling: int
    ) -> int:
        """The bytes for the atoms, and for the bands' systems."""
        limit = self.settings.band_limit(slots)
        delays = Delays.over(self.indices(subcarriers), limit, oversampling)
        size = slots * max(len(band.offsets) for band in delays.bands)
        atoms = users * antennas * delays.size * (len(delays.bands) + 1)
        return 70 * atoms + (100 + 16 * len(delays.bands)) * antennas * size**2

    def _require_subcarriers(self, count: int) -> None:
        self.indices(count)

    def told_of_part(self, told: Mapping[str, Tensor], part: Part) -> dict[str, Tensor]:
        given, live = self.settings.subcarrier_indices, part.subcarriers.cpu()
        return super().told_of_part(told, part) | {
            "indices": torch.tensor(given)[live] if given else live
        }
