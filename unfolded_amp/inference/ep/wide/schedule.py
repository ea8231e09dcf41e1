"""How soon the layers over delays take over from EP, drop a user, and stop."""

from typing import NamedTuple

from unfolded_amp.inference.ep.network import SHORTLIST
from unfolded_amp.inference.ep.settings import EpSettings
from unfolded_amp.inference.shortlist import Shortlist


class Schedule(NamedTuple):
    opening: EpSettings  # of the EP before the layers
    opening_shortlist: Shortlist
    shortlist: Shortlist
    tolerance: float  # on the change of Σ in one layer, relative to itself
    sampler: bool = True  # whether a small cell's opening gets a second opinion


# Below that tolerance, the layers begin to fit interference.
USUAL = Schedule(EpSettings(), SHORTLIST, SHORTLIST._replace(first_review=4, review_every=5), 0.045)
TRAINING = USUAL._replace(sampler=False)  # most of its frames are small, but stand for large ones
