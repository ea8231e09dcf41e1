"""Sionna's resource grids, frequency responses and paths."""

import numpy as np
import pytest
import torch
from conftest import nmse_db

import unfolded_amp as ua

RANDOM = torch.Generator().manual_seed(0)
A = torch.randn(3, 2, 4, 12, 1, 5, 3, dtype=torch.complex64, generator=RANDOM)
TAU = 1e-6 * torch.rand(3, 2, 12, 5, generator=RANDOM)

# Sionna's cir_to_ofdm_channel, at its subcarrier_frequencies(4, 120e3). Importing it is slow.
TURNS = torch.exp(-2j * torch.pi * TAU[..., None] * 120e3 * torch.arange(-2, 2))
RESPONSE = torch.einsum("bratslg,brtlp->bratsgp", A, TURNS)


def drawn(path, **settings):
    bank = ua.channel("file", path=str(path), normalise=False, **settings)
    return torch.from_numpy(bank.draw(np.random.default_rng(0), 36, 8, 4))


def test_a_response_and_its_paths_are_one_bank(tmp_path):
    np.save(tmp_path / "uplink.npy", RESPONSE)
    np.save(tmp_path / "downlink.npy", RESPONSE.permute(0, 3, 4, 1, 2, 5, 6))
    np.savez(tmp_path / "paths.npz", a=A, tau=TAU)
    torch.save((A, TAU[:, :, None, :, None].expand(-1, -1, 4, -1, -1, -1)), tmp_path / "pair.pt")
    users = drawn(tmp_path / "uplink.npy")
    truth = [RESPONSE[d, :, :, k, 0, 1].flatten(0, 1).T for d in range(3) for k in range(12)]
    assert all(any(torch.equal(each, own.to(each)) for own in truth) for each in users.unbind(1))
    assert torch.equal(drawn(tmp_path / "downlink.npy"), users)
    for name in ("paths.npz", "pair.pt"):
        assert nmse_db(drawn(tmp_path / name, subcarrier_spacing_hz=120e3), users) < -100
    with pytest.raises(ua.InputError, match="subcarrier_spacing_hz"):
        drawn(tmp_path / "paths.npz")
    np.savez(tmp_path / "paths.npz", a=A, tau=TAU[..., :4])
    with pytest.raises(ua.InputError, match=r"tau is \[3, 2, 12, 4\]"):
        drawn(tmp_path / "paths.npz", subcarrier_spacing_hz=120e3)


@pytest.mark.parametrize("with_batch", [True, False])
def test_resource_grids_are_frames(tmp_path, with_batch):
    active = torch.arange(12) % 5 == 0
    h_freq = RESPONSE[..., :1, :].expand(-1, -1, -1, -1, -1, 9, -1) * active[:, None, None, None]
    pilots = torch.randn(12, 1, 9, 4, dtype=torch.complex64, generator=RANDOM).expand(
        3, -1, -1, -1, -1
    )
    y = torch.einsum("btsgp,bratsgp->bragp", pilots, h_freq)
    np.savez(tmp_path / "grid.npz", y=y, pilots=pilots if with_batch else pilots[0], h_freq=h_freq)
    capture = ua.read_capture(tmp_path / "grid.npz")
    assert capture.received.shape == (3, 4, 9, 8)
    assert nmse_db(capture.pilots @ capture.channel, capture.received) < -100
    assert torch.equal(capture.active, active.expand(3, -1))
