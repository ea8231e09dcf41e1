"""Unsourced access: the polar code, the conventions of energy and noise, and the decoders."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_amp as ua
from unfolded_amp.link.polar import Polar
from unfolded_amp.link.unsourced.codebook import Codebook
from unfolded_amp.simulation.tr38901 import own_sionna

SIZE = {"bits": 40, "uses": 400}
SYSTEM = {"active": 12, "antennas": 16, "ebn0_db": -3}


def sweep(scheme, system=None, **keywords):
    keywords = {"scenario": "unsourced", "trials": 2, "progress": False} | keywords
    return ua.sweep(scheme, system=SYSTEM | (system or {}), **keywords)


def normal(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def heard(code, messages, ebn0_db, antennas=16):
    random, own = np.random.default_rng(1), code.settings
    signal = code.encode(messages).numpy().T @ normal(random, len(messages), antennas)
    noise = own.uses / own.bits / 10 ** (ebn0_db / 10)
    return signal + noise**0.5 * normal(random, own.uses, antennas), noise


def random_bits(*shape):
    return np.random.default_rng(0).integers(2, size=shape)


def as_set(bits):
    return set(map(tuple, np.asarray(bits).tolist()))


def ratios(words, deviation):
    noise = torch.randn(words.shape, generator=torch.Generator().manual_seed(0))
    return 2 * (1 - 2 * words.float() + deviation * noise) / deviation**2


@pytest.mark.parametrize(("bits", "length", "checks"), [(5, 16, 0), (6, 32, 2), (3, 8, 1)])
def test_a_full_list_is_maximum_likelihood(bits, length, checks):
    code, every = (
        Polar(bits, length, checks),
        torch.tensor([*itertools.product((0, 1), repeat=bits)]),
    )
    llr = ratios(code.encode(sent := every[random_bits(300, bits) @ 2 ** np.arange(bits)]), 1.4)
    best = every[(llr @ (1 - 2 * code.encode(every).float()).T).argmax(1)]
    found, passed = code.decode(llr, 2 ** (bits + checks))
    assert passed.all()
    assert torch.equal(found, best.bool())
    assert not torch.equal(best, sent)


def test_the_list_decoder_agrees_with_sionnas():
    pytest.importorskip("sionna")
    code, sent = Polar(24, 64, 0), torch.from_numpy(random_bits(200, 24))
    llr = ratios(code.encode(sent), 1.05)
    with own_sionna(0):
        from sionna.phy.fec import polar

        frozen = np.setdiff1d(np.arange(64), code.free)
        assert torch.equal(polar.PolarEncoder(frozen, 64)(sent.float()) > 0, code.encode(sent))
        theirs = polar.PolarSCLDecoder(frozen, 64, list_size=8)(-llr) > 0
    assert 10 < (theirs != sent).any(1).sum() < 100
    assert (code.decode(llr, 8)[0] != theirs).any(1).sum() <= 10  # ours is by min-sum


def test_the_codebook_correlates_as_its_dense_matrix_would():
    book = Codebook(8, 30, 16, 100)
    signal = torch.from_numpy(normal(np.random.default_rng(0), 30, 3)).to(torch.complex64)
    dense = (book.pilots(torch.arange(256)).mH @ signal).abs().square().sum(1)
    torch.testing.assert_close(book.energies(signal), dense, rtol=1e-3, atol=1e-2)


@given(
    st.sampled_from(["odma", "ccs"]),
    st.integers(16, 120),
    st.integers(400, 900),
    st.integers(1, 30),
)
def test_a_codeword_spends_its_energy_and_no_more(name, bits, uses, active):
    code = ua.unsourced(name, bits=bits, uses=uses, active=active, antennas=8)
    words = code.encode(messages := random_bits(5, bits)).to(torch.complex128)
    power = words.abs().square().mean(1)
    assert words.shape == (5, uses)
    assert ((power > 0.9999) & (power <= 1)).all()
    assert torch.equal(code.encode(messages[3:4])[0].to(words), words[3])  # one codebook for all


class Probe(ua.UnsourcedCode):
    """It sends in the first half, loses two messages, and makes one up."""

    gain = 1.0

    def encode(self, messages):
        SEEN["sent"] = messages.numpy()
        return self.gain * np.tile([2**0.5] * 200 + [0] * 200, (len(messages), 1))

    def decode(self, *given, noise_variance=None, **told):
        told |= {"noise_variance": noise_variance} if noise_variance else {}
        SEEN["calls"].append((given, told))
        return np.vstack([SEEN["sent"][2:], SEEN["sent"][2:3], 1 - SEEN["sent"][:1]])


SEEN = {}


@pytest.mark.parametrize("channel", ["rayleigh", "one_ring"])
def test_a_sweep_keeps_to_the_definitions_and_tells_the_decoder_nothing(channel):
    SEEN["calls"] = []
    results = sweep(Probe(**SIZE), {"ebn0_db": 10}, trials=150, threads=1, channel=channel)
    assert all(len(given) == 1 and not told for given, told in SEEN["calls"])
    power = torch.stack([given[0] for given, _ in SEEN["calls"]]).abs().square()
    noise = 400 / (40 * 10)
    assert float(power[:, 200:].mean()) == pytest.approx(noise, rel=0.01)
    assert float(power[:, :200].mean()) == pytest.approx(2 * 12 + noise, rel=0.08)
    (row,) = results.rows
    assert (row["p_miss"], row["p_false_alarm"]) == pytest.approx((2 / 12, 1 / 11))
    assert row["pe_low"] <= row["pe"] == pytest.approx(2 / 12 + 1 / 11)
    assert not [name for name in (*row, *results.trials[0]) if "mse" in name or "snr" in name]

    sweep(Probe(**SIZE), {"ebn0_db": 10}, trials=1, noise_variance=True)
    assert SEEN["calls"][-1][1] == {"noise_variance": pytest.approx(noise)}


@pytest.mark.parametrize(("name", "ebn0_db"), [("odma", -4), ("ccs", 3)])
def test_the_messages_come_back_and_noise_gives_none(name, ebn0_db):
    code = ua.unsourced(
        name, **SIZE, antennas=16, active=12, **{"section_bits": 9} if name == "ccs" else {}
    )
    received, noise = heard(code, messages := random_bits(10, 40), ebn0_db)
    assert as_set(code.decode(received, noise)) == as_set(messages)
    assert as_set(code.decode(1e-9 * torch.from_numpy(received))) == as_set(messages)
    for nothing in (normal(np.random.default_rng(2), 400, 16), 0 * received):
        assert code.decode(nothing).shape == (0, 40)


def test_two_messages_may_choose_one_pilot():
    code, messages = ua.unsourced("odma", **SIZE, antennas=16, active=12), random_bits(12, 40)
    messages[1:6:2, :16] = messages[:6:2, :16]
    assert as_set(code.decode(heard(code, messages, 0)[0])) == as_set(messages)


@pytest.mark.parametrize(
    ("antennas", "active", "ebn0_db"), [(4, 30, 10), (16, 5, 200), (128, 40, -9), (1, 2, 30)]
)
def test_the_loop_is_steady_at_other_sizes_and_with_no_noise(antennas, active, ebn0_db):
    system = {"antennas": antennas, "active": active, "ebn0_db": ebn0_db}
    assert sweep(ua.unsourced("odma", **SIZE), system).rows[0]["pe"] < 0.05


def test_the_usual_test_is_met_below_fasuras_energy():
    system = {"active": 400, "ebn0_db": -12.1}
    assert ua.sweep(scenario="unsourced", system=system, trials=1).rows[0]["pe"] < 0.05


def test_messages_come_through_a_radios_faults():
    cases = [{"impairments": each} for each in ("interferer", "impulses", "adc")]
    rows = sweep(ua.unsourced("odma", **SIZE), cases=cases).rows
    assert [row["pe"] < 0.1 for row in rows] == [True] * 3


@pytest.mark.usefixtures("empty_pictures")
def test_a_sweep_resumes_compares_and_repeats_from_its_config(evaluate, simulated, tmp_path):
    keys = [f"system.{name}={value}" for name, value in SYSTEM.items() if name != "ebn0_db"]
    keys += ["scenario=unsourced", "scheme=odma", "scheme.bits=40", "scheme.uses=400"]
    keys += ["system.ebn0_db=[-11,-3]", "output_dir=run", "cdf=pe", "latex=true"]
    evaluate(*keys, "trials=2", "plots=false")
    assert "p_false_alarm [95 %]" in evaluate(*keys, "trials=3")
    assert len(simulated) == 6
    assert {each.stem for each in (tmp_path / "run").glob("*.png")} >= {"pe", "cdf_pe"}
    weak, strong = (results := ua.read_results("run")).rows
    assert weak["pe"] > 0.2 > strong["pe"]
    (paired,) = results.compare({"ebn0_db": -11}, {"ebn0_db": -3}).rows
    assert paired["pe"] == pytest.approx(weak["pe"] - strong["pe"])
    assert ua.read_results("run/results.csv").rows[0]["pe"] == weak["pe"]
    evaluate("--config-name=run/config.yaml", "output_dir=again", "plots=false")
    assert ua.read_results("again").rows == results.rows
    with pytest.raises(ua.InputError, match="no false_alarm"):
        ua.read_results("run", false_alarm=0.1)
    with pytest.raises(ua.InputError, match="cannot hold unsourced access beside"):
        ua.sweep("somp", output_dir="run")


class Sharp(Probe):
    """All or nothing, at a noise that depends on the load."""

    def encode(self, messages):
        SEEN["sent"] = messages
        return np.zeros((len(messages), 3200))

    def decode(self, received, noise_variance=None):
        return SEEN["sent"] if noise_variance < 50_000 / len(SEEN["sent"]) else []


def test_a_search_finds_the_energy_and_draws_the_published_curves_beside_it():
    found = ua.required(
        "ebn0_db", Sharp(), target={"pe": 0.05}, between=[-13, -7], scenario="unsourced",
        system={"active": [100, 200]}, noise_variance=True, trials=1, threads=1,
    )  # fmt: skip
    assert found.value == [-11.9, -8.9]  # 32 / 500 is -11.94 dB
    fasura, *_ = (axes := found.plot().axes[0]).lines
    assert fasura.get_label() == "FASURA, published"
    assert fasura.get_xydata()[[0, -1]].tolist() == [[100, -12.3], [800, -8.5]]
    assert axes.get_ylabel() == "$E_b/N_0$ (dB)"


class Greedy(Probe):
    gain = 1.01


def test_what_cannot_work_is_refused_with_the_reason():
    code = ua.unsourced("odma", **SIZE)
    for mistake, words in (
        (lambda: ua.unsourced("odma", uses=50), "do not fit in the 32 QPSK symbols"),
        (lambda: ua.unsourced("odma", active=3200), "need more than uses=3200"),
        (lambda: ua.unsourced("odma", bits=10, active=100), "give more bits"),
        (lambda: ua.unsourced("odma", symbols=100), "power of two"),
        (lambda: ua.unsourced("ccs", uses=200, active=200), "a covariance needs"),
        (lambda: ua.unsourced("odam"), "did you mean 'odma'"),
        (lambda: ua.receiver("odma"), r"ua.unsourced\('odma'\)"),
        (lambda: code.encode(np.ones((3, 41))), r"Ka, 40\]"),
        (lambda: code.decode(np.ones((16, 400))), r"\[400, M\]"),
        (lambda: code.decode(np.full((400, 2), np.nan)), "finite|NaN"),
        (lambda: code.decode(np.ones((400, 2)), -1), "at least 0"),
        (lambda: ua.sweep("odma"), "add scenario=unsourced"),
        (lambda: sweep("ep"), "takes a code"),
        (lambda: sweep(code, slots=12), "set the code's `uses`"),
        (lambda: sweep(code, {"snr_db": 3}), "^system.snr_db has no use"),
        (lambda: sweep(Greedy(**SIZE)), "mean power of 1.0201"),
        (lambda: sweep(code).plot("nmse_db"), "nmse_db"),
    ):
        with pytest.raises(ua.InputError, match=words):
            mistake()
