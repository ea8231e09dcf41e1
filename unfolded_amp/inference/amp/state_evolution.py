"""Algorithm 4: the MSE that GMMV-AMP reaches, with no pilots and no matrix products.

AMP acts as if each entry were seen alone, in Gaussian noise that the present error sets.
That observation goes through the very denoiser, EM and refinement that the layers use.
"""

import torch
from torch import Tensor

from unfolded_amp.core.amp_constants import Constants
from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.inference.amp.em import initial_prior
from unfolded_amp.inference.amp.network import GmmvAmp
from unfolded_amp.inference.amp.parts import Observation
from unfolded_amp.inference.amp.state import Problem
from unfolded_amp.inference.amp.structure import Domain
from unfolded_amp.numerics.signals import power

MIN_DRAWS = 4000  # behind each error; fewer let their sampling error feed back


def replicas(domain: Domain, subcarriers: int, users: int, antennas: int) -> int:
    """How many independent observations of each sample it takes."""
    return -(-MIN_DRAWS // (subcarriers * users * (antennas if domain == "spatial" else 1)))


@torch.no_grad()
def evolve(
    network: GmmvAmp,
    channel: Tensor,
    noise_variance: Tensor,
    slots: int,
    seed: int = 0,
    array: AntennaArray = LINE,
) -> Tensor:
    """The MSE after each iteration, for pilots of unit power.

    `channel` [B, P, K, M] holds samples in the network's domain; `noise_variance` is [B, P].
    """
    settings = network.settings
    batch, subcarriers, users, antennas = channel.shape
    copies = replicas(network.domain, subcarriers, users, antennas)
    channel = channel.repeat(copies, 1, 1, 1)
    noise = noise_variance.repeat(copies, 1)[..., None, None]
    # The layers work on a signal of unit power.
    unit = (users * power(channel) + noise).mean((1, 2, 3), keepdim=True).clamp_min(1e-30)
    channel, noise = channel / unit.sqrt(), noise / unit
    # Antennas are alike, but angular bins differ widely in load, so each keeps its own error.
    alike = (0, 2, 3, 4) if network.domain == "spatial" else (0, 2, 3)

    def per_slot(values: Tensor) -> Tensor:
        """The mean sum over the K users, [copies B, 1, 1, M or 1]."""
        mean = values.unflatten(0, (copies, batch)).mean(alike, keepdim=True)[0]
        return users * mean.repeat(copies, 1, 1, 1)

    # Drawn once: damping over fresh draws would average the noise away.
    random = torch.Generator().manual_seed(seed)
    draw = torch.randn(channel.shape, dtype=channel.dtype, generator=random)
    # Near G = Ka, the fixed point hangs on the draws' power at the nonzero entries. Make it 1.
    strong = power(channel) > noise / slots
    draw = draw.where(
        ~strong, draw * (per_slot(strong.float()) / per_slot(power(draw) * strong)).sqrt()
    )

    error = per_slot(power(channel))  # K e
    ones = error.new_ones(1).expand(len(channel), subcarriers, slots, users)
    typical = Problem((error + noise).sqrt() + 0j, ones, ones)
    prior = initial_prior(typical, settings.initial_snr_db, settings.initial_sparsity)
    believed = factor_variance = users * prior.variance  # K ϑ, which is V
    deviation = (noise + error).sqrt()
    signal, memory = error + noise, tuple[Tensor, ...]()

    history: list[Tensor] = []
    for index in range(settings.iterations):
        layer = network.layer(index)
        constants = Constants(*layer.constants(error.dtype))
        factor_variance = torch.lerp(believed, factor_variance, settings.damping)
        deviation = torch.lerp((noise + error).sqrt(), deviation, settings.damping)
        observed = channel + deviation * slots**-0.5 * draw  # C
        precision = (slots / (prior.noise_variance + factor_variance)).expand(channel.shape)  # 1/D
        shape = (-1, subcarriers, slots, antennas)
        powers = (
            signal.expand(shape),
            deviation.square().expand(shape),
            factor_variance.expand(shape),
        )
        field = observed * precision
        found, prior = layer.infer(
            Observation(field, precision, prior, *powers, constants, array, index, memory)
        )
        assert found.variance is not None
        error, memory = per_slot(power(found.mean - channel)), found.memory
        believed = per_slot(found.variance).clamp_min(0)
        history.append((error * unit).mean() / users)
        change = abs(history[-1] - history[-2]) if index else torch.inf
        if network.is_the_papers and change < settings.tolerance * history[-1]:
            break
    errors = torch.stack(history)
    # With the paper's parts, a later rise is EM fitting the frozen draws, where G is far too small.
    best = int(errors.nan_to_num(torch.inf).argmin())
    return errors[: best + 1] if network.is_the_papers else errors
