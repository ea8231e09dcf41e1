"""A sequential search for the first place on a line at which a noisy measurement meets its limits.

It knows nothing of sweeps. The places run from the hardest to the easiest, and it assumes that all
beyond the first that meets the limits do too.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

FIRST_TRIALS, FEWEST_FOR_A_VERDICT = 5, 20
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

    def is_clear(self) -> bool:
        """By the shorter reach, since the other may allow for failures that no trial has shown."""
        return abs(self.value - self.limit) >= min(self.reaches())


class Test(NamedTuple):
    """What the trials at one place say."""

    trials: int
    meets: bool  # by the measured values
    clear: bool  # enough to steer by
    sure: bool  # enough to bound the answer

    @classmethod
    def of(cls, trials: int, readings: Iterable[Reading], most: int) -> "Test":
        """To meet the limits takes all of them, and to fail takes one."""
        readings = list(readings)
        failing = [each for each in readings if not each.value <= each.limit]
        deciding, verdict = (failing, any) if failing else (readings, all)
        sure = trials >= min(FEWEST_FOR_A_VERDICT, most) and verdict(x.is_sure() for x in deciding)
        return cls(trials, not failing, sure or verdict(x.is_clear() for x in deciding), sure)


@dataclass
class Search:
    """Over the places 0 to `size` - 1. The places -1 and `size` stand for all beyond."""

    size: int
    most: int  # trials at one place
    tests: dict[int, Test] = field(default_factory=dict)

    def bounds(self) -> tuple[int, int]:
        """The last place that surely fails, and the first after it that surely meets the limits."""
        sure = {place: test.meets for place, test in self.tests.items() if test.sure}
        failing = max((place for place in sure if not sure[place]), default=-1)
        return failing, min((place for place in sure if place > failing), default=self.size)

    def answer(self) -> int:
        """The first place after those that surely fail whose measured values meet the limits."""
        failing = self.bounds()[0]
        found = (place for place, test in self.tests.items() if place > failing and test.meets)
        return min(found, default=self.size)

    def next(self) -> tuple[int, int] | None:
        """A place, and the trials that it should have in all. None, once the search is over."""
        if (place := self._next_place()) is None:
            return None
        trials = 2 * self.tests[place].trials if place in self.tests else FIRST_TRIALS
        return place, min(trials, self.most)

    def _next_place(self) -> int | None:
        tests, (failing, meeting), answer = self.tests, self.bounds(), self.answer()
        unsure = sorted(place for place in tests if failing < place < meeting)
        spent = [place for place in unsure if tests[place].trials >= self.most]
        before = max((place for place in unsure if place < answer), default=failing)

        # Bisect on few trials, and then put the two places beside the answer to the test.
        pair = [place for place in (before, answer) if place in unsure and place not in spent]
        pair.sort(key=lambda place: (tests[place].clear, tests[place].trials))
        if answer - before > 1 and all(tests[place].clear for place in pair):
            return (before + answer) // 2
        if pair or not spent:
            return next(iter(pair), None)

        # Some are too close to call. Go outwards, in strides as long as their range.
        if meeting == self.size and tests[spent[-1]].clear and spent[-1] < self.size - 1:
            return self.size - 1  # it may be the trials that are too few, even there
        stride = max(spent[-1] - spent[0], 1)
        for edge, bound, way in ((spent[0], failing, -1), (spent[-1], meeting, 1)):
            in_range = 0 <= bound < self.size
            if (room := abs(bound - edge) - 1) >= (stride if in_range else 1):
                begun = [place for place in unsure if 0 < way * (place - edge) <= stride]
                farthest = edge + way * min(stride, room)
                return max(begun, key=lambda place: way * place, default=farthest)
        return None
