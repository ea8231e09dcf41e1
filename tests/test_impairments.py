"""A radio's faults in the simulator, each against its definition, and the further channels."""

import math

import numpy as np
import pytest
import torch
from conftest import SYSTEM

import unfolded_amp as ua
from unfolded_amp.receivers import catalogue

NONE = {
    "frequency_offset": {"turns": 0},
    "common_offset": {"turns": 0},
    "timing_offset": {"samples": 0},
    "antenna_gains": {"gain_db": 0, "phase_deg": 0},
    "dc_offset": {"level_db": -math.inf},
    "interferer": {"level_db": -math.inf},
    "tone": {"level_db": -math.inf},
    "burst": {"slots": 0},
    "impulses": {"share": 0},
    "adc": {"bits": math.inf},
    "slot_delays": {"slots": 0},
}
LEVEL = 10 * math.log10(4)


def drawn(*impairments, trials=3, slots=8, channel="rayleigh", options=None, **system):
    channel = ua.channel(channel) if isinstance(channel, str) else channel
    listed = [ua.impairment(each) if isinstance(each, str) else each for each in impairments]
    simulator = ua.Simulator(ua.System(**SYSTEM | system), channel, impairments=listed)
    return simulator.frames(range(trials), slots, torch.complex128, **options or {})


def added(*impairments, **sizes):
    """What they add to the clean frames, over the amplitude of the clean signal."""
    clean = drawn(**sizes)
    power = clean.channel.abs().square().sum(2, keepdim=True).mean((1, 3), keepdim=True)
    return (drawn(*impairments, **sizes).received - clean.received) / power.sqrt()


def same(first, second):
    return all(map(torch.equal, first, second))


def test_a_size_of_zero_gives_the_clean_frame():
    assert set(NONE) == set(catalogue.options("impairments"))
    assert same(drawn(*(ua.impairment(name, **NONE[name]) for name in NONE)), drawn())


@pytest.mark.parametrize("name", NONE)
def test_each_serves_any_system_and_goes_on_into_further_slots(name):
    assert not drawn(name, active=0, slots=1, antennas=1, subcarriers=1).channel.any()
    sizes = {"array": {"sites": 2, "rows": 2, "polarisations": 2}}
    short, long = drawn(name, **sizes), drawn(name, slots=12, options={"first_slots": 8}, **sizes)
    assert torch.equal(short.received[:, :, :8], long.received[:, :, :8])
    assert torch.equal(short.channel, long.channel)


def test_neither_the_order_nor_the_others_change_a_draw():
    names = ["tone", "burst", "dc_offset", "impulses", "interferer"]
    torch.testing.assert_close(added(*names), sum(map(added, names)))
    louder = ua.impairment("tone", level_db=15 + LEVEL)
    torch.testing.assert_close(added(louder), 2 * added("tone"))
    assert not torch.allclose(added("tone", "tone"), 2 * added("tone"))
    for first, second in zip(drawn(*NONE), drawn(*reversed(NONE)), strict=True):
        torch.testing.assert_close(first, second)


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("dc_offset", 1 / 2),
        ("tone", 1 / 2),
        ("interferer", 1),
        ("burst", 2 / 8),
        ("impulses", 0.01),
    ],
)
def test_a_level_is_that_of_each_sample_reached(name, share):
    power = added(ua.impairment(name, level_db=LEVEL), trials=50, antennas=64).abs().square()
    assert (power > 0).double().mean() == pytest.approx(share, rel=0.1)
    assert power[power > 0].mean() == pytest.approx(4, rel=0.1)


def test_where_each_adds():
    constant = added(ua.impairment("dc_offset", subcarrier=1))
    assert not constant[:, 0].any()
    torch.testing.assert_close(constant, constant[:, :, :1].expand_as(constant))
    assert (added("burst").any(-1).any(1).nonzero()[:, 1].view(-1, 2).diff() == 1).all()
    wave = added("interferer")
    step = wave[..., 1:] / wave[..., :-1]
    torch.testing.assert_close(step, step.sgn()[:, :1, :1, :1].expand_as(step))


def test_an_offset_turns_about_the_middle_of_the_pilots():
    def turns(name):
        frame, clean = (drawn(*x, trials=100, active=1, snr_db=math.inf) for x in ([name], []))
        assert same(frame[1:], clean[1:])
        angle = (frame.received / clean.received).angle()[:, :, 3:5] / (2 * math.pi)
        each = 2 * angle[:, :1, 1:, :1]
        line = torch.exp(2j * math.pi * each * (torch.arange(8)[:, None] - 3.5))
        torch.testing.assert_close(frame.received, clean.received * line)
        return each

    assert turns("common_offset").numpy() == pytest.approx(0.1)
    assert [float(x) for x in turns("frequency_offset").aminmax()] == pytest.approx(
        [-0.03, 0.03], rel=0.1
    )


def test_gains_and_timing_belong_to_the_true_channel():
    def ratio(impairment):
        frame, clean = (drawn(*x, trials=60, snr_db=math.inf) for x in ([impairment], []))
        torch.testing.assert_close(frame.received, frame.pilots @ frame.channel)
        return (frame.channel / clean.channel).transpose(1, 2)[clean.active]

    gains = ratio("antenna_gains")
    assert (20 * gains.abs().log10()).std() == pytest.approx(2, rel=0.1)
    assert gains.angle().rad2deg().std() == pytest.approx(20, rel=0.1)
    slope = ratio(ua.impairment("timing_offset", samples=0.5))
    delay = -(slope[:, 1] / slope[:, 0]).angle() / math.pi  # two subcarriers, half a band apart
    assert [float(x) for x in delay.aminmax()] == pytest.approx([0, 0.5], abs=0.02)


@pytest.mark.parametrize(("bits", "error"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154)])
def test_the_quantiser_has_the_least_error_of_max_1960(bits, error):
    sizes = {"snr_db": -40, "antennas": 256, "slots": 64, "subcarriers": 1}
    coarse, clean = drawn(ua.impairment("adc", bits=bits), **sizes), drawn(**sizes)
    assert len(coarse.received[0].real.unique()) == 2**bits
    lost = (coarse.received - clean.received).norm() / clean.received.norm()
    assert lost**2 == pytest.approx(error, rel=0.04)


def test_a_delay_shifts_a_users_signal_into_the_guard_slots():
    sizes = {"trials": 30, "active": 1, "snr_db": math.inf}
    late, prompt = drawn("slot_delays", "common_offset", **sizes), drawn("common_offset", **sizes)
    assert torch.equal(late.pilots, torch.nn.functional.pad(prompt.pilots, (0, 0, 0, 3)))
    delays = late.received[:, 0, :, 0].ne(0).int().argmax(1).tolist()
    assert set(delays) == {0, 1, 2, 3}
    for delay, heard, sent in zip(delays, late.received, prompt.received, strict=True):
        assert torch.equal(heard, torch.nn.functional.pad(sent, (0, 0, delay, 3 - delay)))


def test_the_true_channel_follows_the_slots_that_were_used():
    options = {"first_slots": 3, "used": [5, 7, 3]}
    frame = drawn("frequency_offset", "common_offset", active=1, snr_db=math.inf, options=options)
    for trial, middle in enumerate([2, 3, 1]):
        heard = (frame.pilots @ frame.channel)[trial, :, middle]
        torch.testing.assert_close(frame.received[trial, :, middle], heard)


class Broken(ua.Impairment):
    how: str

    def on_received(self, received, trial):
        return received[0] if self.how == "shape" else received * np.nan


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: ua.impairment("tones"), "did you mean 'tone'"),
        (lambda: ua.impairment("tone", level=3), "tone: unknown setting 'level'"),
        (lambda: ua.impairment("adc", bits=0), "from 1 to 16"),
        (lambda: ua.impairment("tone", level_db=[]), "give a value or a list"),
        (lambda: drawn(ua.impairment("tone", level_db=[1, 2])), "a Simulator takes one value"),
        (lambda: drawn(ua.impairment("tone", subcarrier=2)), "not among the 2 subcarriers"),
        (lambda: drawn(Broken(how="shape")), "Broken.on_received must give the shape"),
        (lambda: drawn(Broken(how="nan")), "not finite"),
        (lambda: drawn(user_snr_db=[0, 10]), "needs 40 values"),
        (lambda: drawn(user_snr_db=[0] * 40, shadowing_db=3), "takes the place of"),
    ],
)
def test_mistakes_are_named(make, complaint):
    with pytest.raises(ua.InputError, match=complaint):
        make()


def links(channel, **system):
    sizes = {"users": 4000, "active": 4000, "trials": 1, "slots": 1}
    return drawn(channel=channel, **sizes, **system).channel[0]


def test_correlation_falls_exponentially_along_rows_and_columns():
    channel = ua.channel("correlated", correlation=0.8, sector_deg=0)
    fading = links(channel, antennas=12, array={"rows": 2, "polarisations": 2}).flatten(0, 1)
    rows, columns = (0.8 ** np.abs(np.subtract.outer(range(n), range(n))) for n in (2, 3))
    expected = np.kron(np.eye(2), np.kron(rows, columns))
    assert (fading.mH @ fading / len(fading)).numpy() == pytest.approx(expected, abs=0.04)


def test_the_rician_factor_is_the_ratio_of_powers():
    fading = links(ua.channel("rician", k_factor_db=LEVEL))
    power = fading.abs().square()
    assert power.mean() == pytest.approx(1, rel=0.01)
    assert power.var() == pytest.approx((1 + 2 * 4) / (1 + 4) ** 2, rel=0.03)
    steps = (fading[..., 1:] * fading[..., :-1].conj()).mean((0, 2))  # a plane wave for each user
    assert steps.abs().mean() == pytest.approx(4 / 5, rel=0.03)


def test_each_user_has_the_snr_that_it_is_given():
    snr = np.linspace(-10, 20, 8)
    sizes = {"users": 8, "active": 3, "user_snr_db": snr, "antennas": 64}
    frame = drawn(trials=300, slots=1, channel="one_ring_grid", **sizes)
    power = frame.channel.abs().square().mean((1, 3)).sum(0) / frame.active.sum(0)
    assert (10 * power.log10()).numpy() == pytest.approx(snr, abs=0.5)
    assert (frame.noise_variance == 1).all()
    gains = ua.Simulator(ua.System(**sizes)).gains([0])[0]
    assert (10 * gains.log10()).numpy() == pytest.approx(snr)
