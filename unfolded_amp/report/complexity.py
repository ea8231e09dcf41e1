"""Table I of the paper beside what was measured."""

from collections.abc import Sequence
from statistics import fmean

from unfolded_amp.report.tables import Row
from unfolded_amp.store.outcomes import Outcome

AMP_SCHEMES = ("spatial", "angular", "turbo", "learned_spatial", "learned_turbo")


def multiplications(scheme: str, k: int, ka: int, m: int, p: int, g: int) -> float | None:
    """Complex multiplications in one iteration, or None where the paper gives no count.

    Turbo's iteration is here one of AMP over all users; the paper's row is 2 T_amp times that.
    The support of SOMP and DSAMP grows from 1 to Ka, so theirs is the mean over those sizes.
    """

    def solve(size: int) -> int:
        return (m + 1) * g * p * size**2 + p * size**3

    growing = fmean(map(solve, range(1, ka + 1))) if ka else 0
    counts = {
        "gsp": 2 * (g + 1) * k * m * p + g * m**2 * p + 2 * solve(ka),
        "somp": (2 * g + 1) * k * m * p + g * m**2 * p + growing,
        "dsamp": (2 * g + 3) * k * m * p + m * p + 2 * growing,
    } | dict.fromkeys(
        AMP_SCHEMES, 4 * g * k * m * p + 3 * g * k * p + 16 * g * m * p + 20 * k * m * p
    )
    return counts.get(scheme)


def complexity_rows(outcomes: Sequence[Outcome]) -> list[Row]:
    rows = []
    for point, tally in ((each.point, each.tally) for each in outcomes if each.tally.trials):
        sizes = {
            name: point.system[name] for name in ("users", "active", "antennas", "subcarriers")
        }
        sizes["slots"] = point.slots
        count = multiplications(point.scheme, *sizes.values())
        rows.append(
            {
                "scheme": point.scheme,
                **sizes,
                "multiplications_per_iteration": f"{count:.3g}" if count else "",
                "iterations": f"{tally.iterations.mean:.1f}",
                "multiplications": f"{count * tally.iterations.mean:.3g}" if count else "",
                "seconds_per_frame": f"{tally.seconds / tally.trials:.3g}",
            }
        )
    return rows
