"""A sequential search for the first place on a line at which a noisy measurement meets its limits.

It knows nothing of sweeps. The places run from the hardest to the easiest, and it assumes that all
beyond the first that meets the limits do too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

FIRST_TRIALS, FEWEST_IF_SURE = 5, 20
# A place is looked at again after each doubling of its trials. Pocock's bound for about seven
# looks is so much wider than that for one.
WIDENING = 1.25


class Reading(NamedTuple):
    """A quantity with its 95 % interval, and the most that it may be."""

    value: float
    low: float
    high: float
    limit: float

    def negated(self) -> "Reading":
        """For a limit that is the least."""
        return Reading(-self.value, -self.high, -self.low, -self.limit)

    def reaches(self) -> tuple[float, float]:
        """Of the interval: towards the limit, and away from it."""
        if math.isinf(self.value):
            return 0, 0
        up, down = self.high - self.value, self.value - self.low
        return (up, down) if self.value <= self.limit else (down, up)

    def is_sure(self) -> bool:
        return abs(self.value - self.limit) >= WIDENING * self.reaches()[0]

    def is_flawless(self) -> bool:
        """Such as a rate with no error, which no easier place can better."""
        return self.low == self.value <= self.limit

    def is_clear(self) -> bool:
        """By the shorter reach, since the other may allow for failures that no trial has shown."""
        return abs(self.value - self.limit) >= min(self.reaches())


class Verdict(NamedTuple):
    """What the trials at one place say."""

    trials: int
    readings: Sequence[Reading]
    meets: bool  # by the measured values
    clear: bool  # enough to steer by
    sure: bool  # enough to bound the answer


@dataclass
class Search:
    """Over the places 0 to `size` - 1. The places -1 and `size` stand for all beyond."""

    size: int
    most: int  # trials at one place
    smooth: bool = False  # whether it may interpolate between places that are too close to call
    verdicts: dict[int, Verdict] = field(default_factory=dict)

    def add(self, place: int, trials: int, readings: Sequence[Reading]) -> None:
        """To meet the limits takes all of them, and to fail takes one."""
        failing = [each for each in readings if not each.value <= each.limit]
        deciding, rule = (failing, any) if failing else (readings, all)
        sure = trials >= min(FEWEST_IF_SURE, self.most) and rule(x.is_sure() for x in deciding)
        clear = sure or rule(each.is_clear() for each in deciding)
        self.verdicts[place] = Verdict(trials, readings, not failing, clear, sure)

    def bounds(self) -> tuple[int, int]:
        """The last place that surely fails, and the first after it that surely meets the limits."""
        sure = {place: each.meets for place, each in self.verdicts.items() if each.sure}
        failing = max((place for place in sure if not sure[place]), default=-1)
        return failing, min((place for place in sure if place > failing), default=self.size)

    def crossing(self) -> tuple[int, int]:
        """The tried places on either side of the answer, by the measured values."""
        failing = self.bounds()[0]
        found = (place for place, each in self.verdicts.items() if place > failing and each.meets)
        after = min(found, default=self.size)
        return max((place for place in self.verdicts if place < after), default=-1), after

    def answer(self) -> int:
        before, after = self.crossing()
        if after - before == 1:
            return after
        pairs = zip(self.verdicts[before].readings, self.verdicts[after].readings, strict=True)
        share = max(
            (x.value - x.limit) / (x.value - y.value) for x, y in pairs if x.value > x.limit
        )
        return before + max(math.ceil(share * (after - before)), 1)

    def next(self) -> tuple[int, int] | None:
        """A place, and the trials that it should have in all. None, once the search is over."""
        if (place := self._near()) is None and (place := self._outwards()) is None:
            return None
        so_far = self.verdicts[place].trials if place in self.verdicts else 0
        return place, min(max(2 * so_far, FIRST_TRIALS), self.most)

    def _is_spent(self, place: int) -> bool:
        """Too close to call, with all the trials that it may have."""
        return self.verdicts[place].trials == self.most and not self.verdicts[place].sure

    def _near(self) -> int | None:
        """Bisect on few trials, and then put the two places beside the answer to the test."""
        before, after = self.crossing()
        pair = {x: self.verdicts[x] for x in (before, after) if x in self.verdicts}
        unsettled = [x for x in pair if not (pair[x].sure or self._is_spent(x))]
        unsettled.sort(key=lambda place: pair[place].trials)
        # Places share their frames, so far fewer than one needed could mislead at the other.
        enough = max((pair[x].trials / (1 if self._is_spent(x) else 4) for x in pair), default=0)
        if vague := [x for x in unsettled if not pair[x].clear or pair[x].trials < enough]:
            return vague[0]
        blurred = self.smooth and [each.clear for each in pair.values()] == [False, False]
        if after - before > 1 and not blurred:
            return (before + after) // 2
        return unsettled[0] if unsettled else None

    def _outwards(self) -> int | None:
        """From the places that are too close to call, in strides as long as their range."""
        failing, meeting = self.bounds()
        unsure = sorted(place for place in self.verdicts if failing < place < meeting)
        if not (spent := list(filter(self._is_spent, unsure))):
            return None
        # The trials may be too few for any place to be sure. A flawless one shows that, or the end.
        clear = [x for x in spent if self.verdicts[x].clear and self.verdicts[x].meets]
        if any(
            each.is_flawless() and not each.is_sure() for each in self.verdicts[spent[-1]].readings
        ):
            meeting = spent[-1]
        elif clear[1:] and meeting == self.size and spent[-1] < self.size - 1:
            return self.size - 1
        stride = max(spent[-1] - spent[0], 1)
        for edge, bound, way in ((spent[0], failing, -1), (spent[-1], meeting, 1)):
            if (room := abs(bound - edge) - 1) >= (stride if bound in self.verdicts else 1):
                begun = [x for x in unsure if stride / 2 < way * (x - edge) <= stride]
                return begun[0] if begun else edge + way * min(stride, room)
        return None
