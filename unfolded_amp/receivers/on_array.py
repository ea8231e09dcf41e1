"""What the receivers that work in angle share: they know the array."""

import copy

from torch import Tensor

from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.numerics.signals import to_angular, to_antennas
from unfolded_amp.receivers.base import Receiver


class OnArray(Receiver):
    """Its settings include those of `ArraySettings`."""

    def antenna_array(self) -> AntennaArray:
        array: AntennaArray = dict(self.settings).get("array") or LINE
        return array

    def to_angular(self, values: Tensor) -> Tensor:
        return to_angular(values, self.antenna_array())

    def to_antennas(self, values: Tensor) -> Tensor:
        return to_antennas(values, self.antenna_array())

    def on_array(self, array: AntennaArray) -> Receiver:
        if not self.lacks(array):
            return self
        other = copy.copy(self)
        other.settings = self.settings.model_copy(update={"array": array})
        return other

    def lacks(self, array: AntennaArray) -> bool:
        return array != LINE and dict(self.settings).get("array", LINE) is None
