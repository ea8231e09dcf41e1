"""A 95 % interval covers the truth, and agrees with the exact ones where they exist."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import unfolded_amp as ua
from unfolded_amp.metrics.intervals import LONG_RUN, Sample, median_interval
from unfolded_amp.metrics.tally import Tally
from unfolded_amp.metrics.trials import scored
from unfolded_amp.simulation.cell import mean_channel_power


def errors_interval(counts, failure=50, users=500):
    return Sample.of(counts).interval(failure, step=1, ceiling=users)


def coverage(intervals, truth):
    low, high = np.array(intervals).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("slots", [11, 12])
def test_short_runs_cover_a_mean_that_rare_failures_carry(slots):
    system = ua.System(users=60, active=6, antennas=16, subcarriers=2)
    frame = ua.Simulator(system, seed=7).frames(range(1000), slots)
    population = scored(ua.receiver("somp", active=6).run_on(frame), frame)
    truth = Tally.of(population).summary("")
    assert 0 < truth["erroneous_frames"] < 150
    runs = np.random.default_rng(0).integers(1000, size=(300, 16))
    rows = [
        Tally.of(population._make(x and [x[i] for i in run] for x in population)).summary("")
        for run in runs
    ]
    for name in ("pe", "mse", "nmse_db", "user_nmse_db", "home_nmse_db", "success_rate"):
        ends = [(row[f"{name}_low"], row[f"{name}_high"]) for row in rows]
        assert coverage(ends, truth[name]) > 0.93, name


@pytest.mark.parametrize("trials", [2, 16, 50, LONG_RUN - 1, LONG_RUN, 200])
@pytest.mark.parametrize("share", [0.02, 0.9])
def test_it_covers_where_a_share_of_the_frames_fail(trials, share):
    random, size = np.random.default_rng(0), (1000, trials)
    good, bad = random.gamma(20, 1e-3 / 20, size), random.gamma(4, 0.5 / 4, size)
    runs = np.where(random.random(size) < share, bad, good)
    intervals = [Sample.of(run).interval(1) for run in runs]
    assert coverage(intervals, share * 0.5 + (1 - share) * 1e-3) > (
        0.9 if trials == LONG_RUN else 0.92
    )


def test_a_long_run_that_behaves_has_students_interval():
    values = np.random.default_rng(0).gamma(20, 1e-3, 200)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    ours = Sample.of(values).interval(1)
    assert 1 <= (ours[1] - ours[0]) / (high - low) < 1.1


@pytest.mark.parametrize(
    ("trials", "failure_rate", "burst", "widest"),
    [(1000, 0.005, 1, 3), (300, 0.05, 12, 3), (16, 1, 70, 3), (40, 0.2, 3, 12)],
)
def test_it_covers_bursty_errors(trials, failure_rate, burst, widest):
    random, size = np.random.default_rng(0), (500, trials)
    errors = random.binomial(1, failure_rate, size) * random.geometric(1 / burst, size)
    intervals, truth = list(map(errors_interval, errors)), failure_rate * burst
    assert coverage(intervals, truth) > 0.94
    assert np.median(intervals, 0)[1] < widest * truth


def test_lone_errors_get_the_exact_poisson_interval():
    low, high = errors_interval([1] * 7 + [0] * 9993)
    assert low * 1e4 == pytest.approx(stats.chi2.ppf(0.025, 14) / 2, rel=2e-3)
    assert high * 1e4 == pytest.approx(stats.chi2.ppf(0.975, 16) / 2, rel=2e-3)


def test_one_burst_is_less_certain_than_as_many_lone_errors():
    burst, lone = errors_interval([20] + [0] * 199), errors_interval([1] * 20 + [0] * 180)
    assert burst[0] < lone[0] < lone[1] < burst[1]


@pytest.mark.parametrize(("trials", "bad"), [(200, 0), (1, 0), (16, 0), (16, 3), (2, 2), (16, 16)])
def test_frames_that_are_right_or_all_wrong_get_the_exact_binomial_interval(trials, bad):
    exact = stats.binomtest(bad, trials).proportion_ci()
    found = errors_interval([6] * bad + [0] * (trials - bad), failure=6, users=6)
    assert found == pytest.approx((6 * exact.low, 6 * exact.high))


@pytest.mark.parametrize("trials", [1, 2, 16, 200, 5000])
def test_equal_counts_leave_doubt_on_both_sides(trials):
    low, high = errors_interval([4] * trials)
    assert low < 4 - 0.5 / trials < 4 + 0.5 / trials < high


def test_a_short_runs_upper_end_is_near_gaffkes_bound_by_brute_force():
    random = np.random.default_rng(0)
    values = random.gamma(2, 0.05, 16)
    means = random.dirichlet(np.ones(17), 100_000) @ [*values, values.max() + 1]
    assert Sample.of(values).interval(1)[1] == pytest.approx(np.quantile(means, 0.975), rel=0.03)


@settings(max_examples=300)
@given(
    st.lists(st.integers(0, 3) | st.integers(0, 59), min_size=8, max_size=40), st.integers(1, 30)
)
def test_in_a_short_run_one_more_error_never_lowers_the_upper_end(counts, active):
    more = [counts[0] + 1, *counts[1:]]
    assert errors_interval(more, active, 60)[1] >= errors_interval(counts, active, 60)[1]


@pytest.mark.parametrize("count", [*range(1, 40), 200, 1001, 10**6])
def test_the_medians_interval_is_the_narrowest_of_ranks_that_holds_95_percent(count):
    median, low, high = median_interval(np.random.default_rng(0).permutation(count) + 1.0)
    assert median == (count + 1) / 2
    assert high == (count + 1 - low if low else math.inf)
    outside = stats.binom.cdf([low - 1, low], count, 0.5)  # the chance of so few below the median
    assert outside[0] <= 0.025 < outside[1]


def test_a_sweep_reports_the_median_of_its_frames_and_plots_stay_on_their_points():
    system = ua.System(users=60, active=6, antennas=16, subcarriers=2)
    frame = ua.Simulator(system).frames(range(17), 20)
    error = ua.receiver("somp", active=6).run_on(frame).channel - frame.channel
    ranked = np.sort(
        20 * (error.flatten(1).norm(dim=1) / frame.channel.flatten(1).norm(dim=1)).log10()
    )
    results = ua.sweep("somp", system=system, slots=[20, 24], trials=17)
    row = results.rows[0]
    found = [row[f"median_nmse_db{end}"] for end in ("_low", "", "_high")]
    assert found == pytest.approx(ranked[[4, 8, 12]], abs=1e-3)
    assert row["nmse_db_high"] > row["nmse_db"] + 20
    for axes in results.plot("nmse_db", "median_nmse_db").axes:
        assert np.ptp(axes.get_ylim()) < 5


@pytest.mark.parametrize(
    "cell",
    [
        {"power_control": 0.8, "power_spread_db": 10, "activity": 0.3},
        {"power_control": 0.5, "placement": "distance", "nearest_km": 0.2, "shadowing_db": 3},
        {"array": {"sites": 4}},
    ],
)
def test_the_channels_mean_power_is_that_of_many_frames(cell):
    system = ua.System(users=2000, active=600, antennas=4, subcarriers=1, fixed_noise=True, **cell)
    channel = ua.Simulator(system, ua.channel("rayleigh")).frames(range(60), 1).channel
    assert mean_channel_power(system) == pytest.approx(
        float(channel.abs().square().mean()), rel=0.04
    )


@pytest.mark.parametrize("trials", [16, 200])
def test_over_a_fixed_noise_it_covers_an_energy_that_a_few_users_carry(trials):
    cell = {"fixed_noise": True, "power_control": 0, "shadowing_db": 8, "snr_db": 0}
    system = ua.System(users=8, active=2, antennas=2, subcarriers=1, **cell)
    frame = ua.Simulator(system, ua.channel("rayleigh")).frames(range(1000), 12)
    population = scored(ua.receiver("oracle_ls").run_on(frame), frame)
    power = mean_channel_power(system)
    truth = 10 * math.log10(2 / 8 / (12 - 2) / power)  # from the mean of an inverse Wishart matrix
    runs = np.random.default_rng(0).integers(1000, size=(200, trials))
    tallies = [
        Tally.of(population._make(x and [x[i] for i in run] for x in population)) for run in runs
    ]
    for known, least, most in ((None, 0, 0.5), (power, 0.9, 1)):
        rows = [each.summary("", known) for each in tallies]
        ends = [(row["nmse_db_low"], row["nmse_db_high"]) for row in rows]
        assert least <= coverage(ends, truth) <= most
