"""The parts of a scenario, against their definitions."""

import numpy as np
import pytest
import torch
from conftest import SMALL, SYSTEM, frames, nmse_db, read_rows
from scipy.io import savemat

import unfolded_amp as ua
from unfolded_amp.core.array import AntennaArray
from unfolded_amp.numerics.signals import power, to_angular, to_antennas
from unfolded_amp.receivers import catalogue
from unfolded_amp.simulation.cell import homes, site_positions

RAYLEIGH = ua.channel("rayleigh")


def simulator(scenario, channel=RAYLEIGH, **changes):
    return ua.Simulator(
        ua.System(**catalogue.entry("scenario", scenario)["system"] | changes), channel
    )


def decibels(values):
    return 10 * values.log10().numpy()


def test_near_far_has_distances_uniform_from_50_m_to_1_km():
    loss_db = 23 + 109 - decibels(simulator("near_far").gains([0])[0])
    distance = np.sort(10 ** ((loss_db - 128.1) / 37.6))
    assert distance == pytest.approx(np.linspace(0.05, 1, 2000), abs=0.04)


def test_spread_has_gains_uniform_in_decibels():
    gains = np.sort(decibels(simulator("spread").gains([0])[0]))
    assert gains == pytest.approx(np.linspace(-15, 0, 1000), abs=0.8)


def test_cell_free_has_the_published_link_budget():
    cell = simulator("cell_free", ua.channel("narrow_ring"))
    gains, home = cell.gains([0])[0], homes(cell.system)
    own = decibels(gains[np.arange(2800), home] / 70)
    distance = 10 ** ((23 + 104 - 128.1 - own) / (37.6 - 10))
    assert np.sort(distance**2) == pytest.approx(np.linspace(1e-4, 1, 2800), abs=0.04)
    # The other links' lengths follow from their loss, and must fit the sites' places.
    lengths = distance[:, None] * 10 ** ((own[:, None] - decibels(gains / 70)) / 37.6)
    sites = site_positions(7)
    assert np.abs(sites[1:]) == pytest.approx(3**0.5)
    assert (lengths[home == 0, 1:] ** 2).mean(1) == pytest.approx(
        3 + distance[home == 0] ** 2, 1e-3
    )
    assert cell.frames([0], 1).active.view(7, 400).sum(1).tolist() == [20] * 7


@pytest.mark.parametrize("channel", ["rayleigh", "one_ring_grid", "narrow_ring"])
@pytest.mark.parametrize("fixed_noise", [False, True])
def test_a_gain_is_the_mean_power_of_the_link(channel, fixed_noise):
    cell = {"power_control": 0.3, "shadowing_db": 8, "array": {"sites": 2}}
    system = ua.System(users=400, active=300, antennas=32, fixed_noise=fixed_noise, **cell)
    drawn = ua.Simulator(system, ua.channel(channel))
    frame = drawn.frames([3], 1)
    heard = power(frame.channel[0]).unflatten(-1, (2, -1)).mean((0, -1))
    ratio = (heard / drawn.gains([3])[0])[frame.active[0]]
    assert ratio.mean().item() == pytest.approx(1, abs=0.06)
    assert ratio.std() < 0.6


def test_a_fixed_noise_has_unit_variance():
    frame = frames(4, 50, channel=RAYLEIGH, fixed_noise=True, snr_db=13)
    assert power(frame.received - frame.pilots @ frame.channel).mean() == pytest.approx(1, abs=0.05)
    assert power(frame.channel).mean() * 40 / 4 == pytest.approx(20, rel=0.1)


def test_activity_makes_the_count_binomial():
    counts = frames(300, 1, activity=0.25, antennas=1).active.sum(1).double()
    assert (counts.mean().item(), counts.var().item()) == pytest.approx((10, 7.5), rel=0.15)


def test_qpsk_pilots_have_four_points():
    points = frames(1, 20, pilot_type="qpsk").pilots.numpy().round(4)
    assert set(points.flat) == {
        np.complex64(a + 1j * b) for a in (-0.7071, 0.7071) for b in (-0.7071, 0.7071)
    }


def test_zadoff_chu_pilots_are_orthogonal_or_evenly_correlated():
    pilots = frames(1, 11, torch.complex128, pilot_type="zadoff_chu").pilots[0, 0]
    assert power(pilots.mH @ pilots).round(decimals=6).unique().tolist() == [0, 11, 121]
    assert (power(pilots.mH @ pilots) > 100).sum() == 40


def test_a_book_is_the_same_in_every_frame_and_for_every_seed():
    first, second = (frames(2, seed=seed, pilot_seed=5) for seed in (0, 1))
    assert torch.equal(first.pilots[0], second.pilots[1])
    assert not torch.equal(first.active, second.active)


@pytest.mark.parametrize("name", ["book.npy", "book.mat"])
def test_a_book_comes_from_a_file_and_the_snr_holds_at_its_scale(tmp_path, name):
    book, path = 5 * frames(1, 30).pilots[0, 0].numpy(), tmp_path / name
    np.save(path, book) if name.endswith("npy") else savemat(path, {"S": book})
    frame = frames(20, 24, pilot_file=str(path), snr_db=10)
    assert np.array_equal(frame.pilots[1, 1], book[:24])
    assert nmse_db(frame.received, frame.pilots @ frame.channel) == pytest.approx(-10, abs=0.5)
    with pytest.raises(ua.InputError, match="has 30 slots, not 31"):
        frames(1, 31, pilot_file=str(path))
    with pytest.raises(ua.InputError, match=r"system\.users=41"):
        frames(1, 24, pilot_file=str(path), users=41)


def test_the_transform_is_a_dft_over_each_panel():
    array, values = AntennaArray(sites=2, polarisations=2, rows=3), frames(antennas=48).received

    def dft(size):
        return np.exp(2j * np.pi * np.outer(range(size), range(size)) / size) / size**0.5

    expected = values.numpy() @ np.kron(np.eye(4), np.kron(dft(3), dft(4)))
    assert to_angular(values, array).numpy() == pytest.approx(expected, abs=1e-4)
    assert torch.allclose(to_antennas(to_angular(values, array), array), values, atol=1e-5)
    assert torch.equal(to_angular(values, AntennaArray(calibrated=False)), values)
    with pytest.raises(ua.InputError, match="multiple of 12"):
        to_angular(values[..., :40], array)


@pytest.mark.parametrize("name", ["angular", "turbo", "ep"])
def test_a_scheme_gains_from_knowing_the_array(name):
    array, rays = {"rows": 4}, ua.OneRingGrid(min_paths=1, max_paths=2)
    frame = frames(4, 9, channel=rays, active=12, antennas=32, array=array)
    told, blind = (
        nmse_db(ua.receiver(name, array=each)(*frame[:2]).channel, frame.channel)
        for each in (array, {"calibrated": False})
    )
    assert told < blind - 5


def test_an_uncalibrated_array_shows_no_angles():
    bins = power(to_angular(frames(1, antennas=64, array={"calibrated": False}).channel)).sum(1)
    senders = bins[bins.sum(-1) > 0]
    assert (senders.topk(3).values.sum(-1) / senders.sum(-1)).max() < 0.3


@pytest.mark.parametrize("name", ["near_far", "crowded", "spread", "cell_free"])
def test_python_and_the_shell_run_the_same_scenario(evaluate, tmp_path, no_pictures, name):
    small = {"users": 70, "active": 7}
    keys = [f"system.{key}={value}" for key, value in small.items()]
    evaluate(
        f"scenario={name}", "scheme=covariance", *keys, "slots=12", "trials=2", "output_dir=run"
    )
    (row,) = ua.sweep("covariance", scenario=name, system=small, slots=12, trials=2).rows
    (written,) = read_rows(tmp_path / "run" / "results.csv")
    assert float(written["mse"]) == pytest.approx(row["mse"])
    assert row["antennas"] == catalogue.entry("scenario", name)["system"]["antennas"]
    assert row["channel"] == ("narrow_ring" if name == "cell_free" else "rayleigh")


def test_the_nmse_per_user_weighs_every_sender_alike():
    system = SYSTEM | {"power_spread_db": 40}
    (row,) = ua.sweep("oracle_ls", channel="rayleigh", system=system, slots=8, trials=3).rows
    frame = frames(3, 8, channel=RAYLEIGH, **system)
    error = power(ua.receiver("oracle_ls").run_on(frame).channel - frame.channel).sum((1, 3))
    ratios = (error / power(frame.channel).sum((1, 3)))[frame.active]
    assert row["user_nmse_db"] == pytest.approx(decibels(ratios.mean()), abs=1e-3)
    assert row["user_nmse_db"] > row["nmse_db"] + 5


def test_a_scenario_exports_and_trains(evaluate, command, tmp_path, no_pictures):
    from unfolded_amp.cli.train import main

    evaluate("scenario=near_far", *SMALL, "slots=10", "trials=2", "export=frames.npz")
    gains = simulator("near_far", **SYSTEM).gains(range(2))
    assert torch.allclose(ua.read_capture(tmp_path / "frames.npz").gains[..., 0].double(), gains)
    quick = ["slots=10", "layers=2", "steps=2", "held_out_batches=1", "output_dir=run"]
    command(main, "scenario=near_far", "model=ep", *SMALL, *quick)
    trained_on = torch.load(tmp_path / "run" / "best.ckpt")["unfolded_amp"]["trained_on"]
    assert (trained_on["cases"], trained_on["system"]["placement"]) == ([], "distance")


def test_state_evolution_does_not_depend_on_a_books_scale(tmp_path):
    predicted = []
    for scale in (1, 0.1):
        np.save(path := tmp_path / f"{scale}.npy", scale * frames(1, 30).pilots[0, 0].numpy())
        drawn = ua.Simulator(ua.System(**SYSTEM, pilot_file=str(path)))
        predicted.append(
            ua.state_evolution(ua.receiver("spatial", iterations=20), drawn, 30)[-1].item()
        )
    assert predicted[0] == pytest.approx(predicted[1], rel=1e-3)
