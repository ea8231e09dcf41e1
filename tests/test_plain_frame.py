"""A frame [G, M] with pilots [G, K] is one subcarrier."""

import numpy as np
import pytest
import torch
from conftest import frames

import unfolded_amp as ua

WHOLE = ua.Frame(*(each[0] for each in frames(subcarriers=1)))
PLAIN = ua.Frame(*(each[0] for each in WHOLE[:3]), WHOLE.active, WHOLE.noise_variance[0])


@pytest.mark.parametrize(
    ("scheme", "told"),
    [("covariance", {}), ("turbo", {}), ("ep", {"gains": np.ones(40), "noise_variance": 0.004})],
)
def test_a_receiver_takes_it(scheme, told):
    receiver = ua.receiver(scheme)
    plain = receiver(PLAIN.received.numpy(), PLAIN.pilots.numpy(), **told)
    whole = receiver(WHOLE.received, WHOLE.pilots, **told)
    assert torch.equal(plain.active, whole.active)
    assert torch.equal(plain.channel, whole.channel[0])


@pytest.mark.parametrize("scheme", ["oracle_ls", "oracle_mmse"])
def test_an_oracle_takes_it_and_it_is_scored(scheme):
    oracle = ua.receiver(scheme)
    assert ua.score(oracle.run_on(PLAIN), PLAIN) == ua.score(oracle.run_on(WHOLE), WHOLE)


def test_its_pilots_have_no_more_axes():
    with pytest.raises(ua.InputError, match="must agree"):
        ua.receiver("covariance")(PLAIN.received, PLAIN.pilots.expand(2, -1, -1))
