"""Every receiver, in any units and at the edges of what is valid."""

import numpy as np
import pytest
import torch
from conftest import ON_ANY_PILOTS, frames, needed, nmse_db
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_amp as ua

SCHEMES = ON_ANY_PILOTS
SIZE = {"users": 60, "active": 5, "antennas": 16, "subcarriers": 2, "channel": ua.OneRingGrid()}


def run(name, frame, **overrides):
    """The estimate, checked for what must hold of any."""
    told = {"active": int(frame.active[0].sum())} if name in ("somp", "gsp") else {}
    quick = {"first_slots": 22} if name.startswith("adaptive") else {}
    receiver = ua.receiver(name, **told, **quick, **overrides)
    estimate = receiver.run_on(frame, **needed(receiver, frame))
    assert estimate.channel.shape == frame.channel.shape
    assert estimate.channel.dtype == frame.channel.dtype
    assert estimate.active.shape == estimate.score.shape == frame.active.shape
    assert estimate.channel.isfinite().all()
    assert estimate.score.isfinite().all()
    assert set(estimate.status.tolist()) <= set(ua.Status)
    return estimate


def with_pilots(frame, pilots):
    noise = frame.received - frame.pilots @ frame.channel
    return frame._replace(received=pilots @ frame.channel + noise, pilots=pilots)


def errors(estimate, frame):
    return int((estimate.active != frame.active).sum())


@pytest.mark.parametrize("name", SCHEMES)
def test_units_change_no_decision_and_scale_the_channel(name):
    frame = frames(1, 24, **SIZE)
    plain = run(name, frame)
    assert errors(plain, frame) == 0
    for signal, pilots in ((1e-9, 1), (1e6, 1), (1, 24**-0.5)):
        scaled = ua.Frame(
            frame.received * signal, frame.pilots * pilots, frame.channel * signal / pilots,
            frame.active, frame.noise_variance * signal**2,
        )  # fmt: skip
        estimate = run(name, scaled)
        assert torch.equal(estimate.active, plain.active)
        assert torch.equal(estimate.slots, plain.slots)
        assert nmse_db(estimate.channel * pilots / signal, plain.channel) < -45


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("kind", ["qpsk", "zadoff_chu", "unit_norm"])
def test_other_pilots_work_or_the_status_says_not(name, kind):
    frame = frames(1, 23, **SIZE)
    slot, user = torch.arange(23)[:, None], torch.arange(60)
    shifted = slot + user % 23
    pilots = {
        "qpsk": torch.complex(frame.pilots.real.sign(), frame.pilots.imag.sign()) / 2**0.5,
        "zadoff_chu": torch.exp(
            -1j * torch.pi * ((1 + user // 23) * shifted * (shifted + 1) % 46) / 23
        ),
        "unit_norm": frame.pilots / frame.pilots.norm(dim=-2, keepdim=True) * 23**0.5,
    }[kind].expand_as(frame.pilots)
    frame = with_pilots(frame, pilots)
    estimate = run(name, frame)
    worked = errors(estimate, frame) == 0 and nmse_db(estimate.channel, frame.channel) < -20
    assert worked or (kind == "zadoff_chu" and estimate.status == ua.Status.DIVERGED)


# The frame's settings, and the NMSE in dB and the errors that any receiver must keep within.
EDGES = {
    "all active": ({"users": 8, "active": 8}, -20, 0),
    "one slot": ({"slots": 1}, 6, 15),
    "more slots than users": ({"users": 12}, -20, 0),
    "one antenna": ({"antennas": 1, "subcarriers": 4}, -20, 1),
    "one subcarrier": ({"subcarriers": 1}, -20, 0),
    "one antenna and subcarrier": ({"antennas": 1, "subcarriers": 1}, -10, 3),
    "one user": ({"users": 1, "active": 1}, -20, 0),
    "no noise": ({"snr_db": np.inf}, -35, 0),
}


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("edge", EDGES)
def test_an_edge_gives_a_sound_answer(name, edge):
    changes, nmse_limit, error_limit = EDGES[edge]
    frame = frames(1, **{"slots": 24} | SIZE | changes)
    estimate = run(name, frame)
    assert nmse_db(estimate.channel, frame.channel) <= nmse_limit
    assert errors(estimate, frame) <= error_limit


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("snr_db", [-1, -4])
def test_negative_snr_gives_a_useful_answer_untold(name, snr_db):
    frame = frames(2, 24, **SIZE, snr_db=snr_db)
    estimate = run(name, frame)
    assert nmse_db(estimate.channel, frame.channel) < -1
    # Reporting nobody makes ten. `covariance` has no second screen, and keeps its false alarms.
    assert errors(estimate, frame) <= (9 if name == "covariance" else 4)


@pytest.mark.parametrize("name", SCHEMES)
def test_noise_alone_activates_nobody(name):
    frame = frames(1, 24, **SIZE | {"active": 0})
    assert errors(run(name, frame), frame) == 0


@pytest.mark.parametrize("name", SCHEMES)
def test_an_all_zero_signal_gives_nobody_and_nothing(name):
    frame = frames(1, 24, **SIZE | {"active": 0, "snr_db": np.inf})
    estimate = run(name, frame)
    assert not estimate.active.any()
    assert (estimate.channel == 0).all()


@pytest.mark.parametrize("name", SCHEMES)
def test_a_dead_antenna(name):
    frame = frames(1, 24, **SIZE)
    frame.received[..., 3] = frame.channel[..., 3] = 0
    estimate = run(name, frame)
    assert errors(estimate, frame) == 0
    assert nmse_db(estimate.channel, frame.channel) < -20


@pytest.mark.parametrize("name", SCHEMES)
def test_a_user_whose_pilot_is_zero(name):
    frame = frames(1, 24, **SIZE)
    pilots = frame.pilots.clone()
    pilots[..., int((~frame.active[0]).nonzero()[0])] = 0
    estimate = run(name, with_pilots(frame, pilots))
    assert errors(estimate, frame) == 0
    assert nmse_db(estimate.channel, frame.channel) < -20


@settings(max_examples=80)
@given(
    name=st.sampled_from(SCHEMES),
    users=st.integers(1, 24),
    share=st.floats(0, 1),
    slots=st.integers(1, 12),
    antennas=st.integers(1, 9),
    subcarriers=st.integers(1, 3),
    snr_db=st.sampled_from([-20, 0, 30, np.inf]),
)
def test_any_small_system_gets_a_bounded_answer_whatever_the_batch(
    name, users, share, slots, antennas, subcarriers, snr_db
):
    size = {"users": users, "antennas": antennas, "subcarriers": subcarriers}
    frame = frames(2, slots, active=round(share * users), snr_db=snr_db, **size)
    batch, alone = run(name, frame), run(name, ua.Frame(*(tensor[1:] for tensor in frame)))
    assert batch.channel.abs().max() <= 1e4 * frame.received.abs().max()
    assert torch.equal(batch.active[1:], alone.active)
