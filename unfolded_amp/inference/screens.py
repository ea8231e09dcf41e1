"""What `receivers/screened.py` asks of a frame, to keep a scheme from taking noise for users.

- `only_noise`, `explained_by`: is the signal white, or its part outside some users' pilots?
- `powers_above_noise`: is it mostly noise, and which users stand out of that?
"""

import torch
from scipy.special import gammainccinv
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_amp.numerics.precision import like
from unfolded_amp.numerics.signals import correlations, energy_along, normalise, power

# Of whiteness.
MAX_STANDARD_SCORE = 3.5
FALSE_ALARM = 1e-3
MIN_REACH = 10  # the standard score of a busy frame, below which the test is too weak to use
FAINT = 3e-3  # a ratio of powers
MIN_SPARE_SLOTS = 12

# Of a frame that is mostly noise.
MIN_NOISE_SHARE = 0.4  # of the received power: an SNR below 2 dB
NOISE_SCORE, USER_SCORE = 5.0, 2.5  # in standard errors
MAX_USERS = 4096  # the fit holds K² numbers
FIRST_LOOK = 80  # users


def john_scores(received: Tensor) -> Tensor:
    """By subcarrier, John's test that the slots' covariance is a multiple of the identity."""
    slots, antennas = received.shape[-2:]
    energy = power(received).sum((-2, -1)).clamp_min(1e-12)
    spread = slots * power(received @ received.mH).sum((-2, -1)) / energy.square()
    return antennas * (spread - slots * (slots + antennas) / (slots * antennas + 1)) / 2**0.5


def no_pilot_stands_out(received: Tensor, pilots: Tensor, false_alarm: float) -> Tensor:
    """Whether none gathers more energy than noise would give the luckiest of K, at unit power."""
    subcarriers, _, antennas = received.shape[-3:]
    limit = float(gammainccinv(subcarriers * antennas, false_alarm / pilots.shape[-1]))
    return energy_along(pilots, received).sum(-2).amax(-1) < limit


@torch.no_grad()
def only_noise(received: Tensor, pilots: Tensor) -> Tensor:
    """For each frame, whether it looks white, at a size where a busy one would not."""
    _, subcarriers, slots, antennas = received.shape
    users = pilots.shape[-1]
    # Ka users raise John's statistic by about G/Ka.
    reach = antennas * (subcarriers / 2) ** 0.5 * (slots - 1) / max(slots, users / 10)
    if reach < MIN_REACH or _square(pilots):
        return torch.zeros(len(received), dtype=torch.bool, device=received.device)
    return _looks_white(received, pilots)


@torch.no_grad()
def not_needed(channel: Tensor, received: Tensor, pilots: Tensor) -> Tensor:
    """All but the strong users of one frame's estimate, if those explain it; else nobody. [K]"""
    powers = torch.view_as_real(channel[0]).square().sum((0, 2, 3))
    strong = powers > FAINT * powers.max()
    return ~strong & explained_by(strong, received, pilots)


def explained_by(users: Tensor, received: Tensor, pilots: Tensor) -> bool:
    """Whether one frame is only noise outside the span of these users' pilots."""
    count, slots = int(users.sum()), pilots.shape[-2]
    if not 0 < count < min(slots, len(users)):
        return False
    outside = torch.linalg.qr(normalise(pilots[..., users])[0], "complete").Q[..., count:].mH
    rest, others = outside @ normalise(received)[0], outside @ pilots[..., ~users]
    # A faint rest in many dimensions hides no user of note, even where the tests are weak.
    faint = slots - count >= max(count, MIN_SPARE_SLOTS) and power(rest).mean() < FAINT
    return bool((_looks_white if faint and not _square(others) else only_noise)(rest, others))


def _square(pilots: Tensor) -> bool:
    """With G near K, orthogonal pilots could make even a full cell look white."""
    return 2 / 3 < pilots.shape[-2] / pilots.shape[-1] < 3 / 2


def _looks_white(received: Tensor, pilots: Tensor) -> Tensor:
    subcarriers, received = received.shape[1], normalise(received)[0]

    white = subcarriers**0.5 * john_scores(received).mean(-1) < MAX_STANDARD_SCORE
    if not white.any():
        return white
    return white & no_pilot_stands_out(received, normalise(pilots)[0], FALSE_ALARM)


def powers_above_noise(received: Tensor, pilots: Tensor) -> Tensor:
    """Each user's power [B, K], or zero if it does not stand out of the noise.

    All of a frame's are infinite unless it is clearly mostly noise. The covariance between slots,
    Σ_k γ_k s_k s_kᴴ + σI, is linear in the powers and the noise. So least squares gives both
    without bias, whatever the load, once P G² is well above K. Both inputs have unit power.
    """
    powers = torch.full_like(pilots.real[:, 0, 0], torch.inf)
    if pilots.shape[-1] > MAX_USERS:
        return powers
    gathered = (correlations(pilots, received) / received.shape[-1]).sum(1)
    # Users left out pass for noise, so a cheap fit of the strongest clears most frames.
    # Picking them by the data hides some of the noise, hence the lower bar.
    norms = power(pilots).sum((1, 2)).clamp_min(1e-12)
    strongest = (gathered / norms).topk(min(FIRST_LOOK, pilots.shape[-1])).indices
    few = pilots.take_along_dim(strongest[:, None, None], -1), gathered.gather(1, strongest)
    gram, target = _normal_equations(received, *few)
    suspects = torch.linalg.solve_ex(gram, target).result[:, -1] > 0.6 * MIN_NOISE_SHARE
    # The fit has one noise level. AMP copes better with a few jammed antennas or subcarriers.
    columns = power(received).mean(-2).flatten(1)
    suspects &= columns.mean(1) < 1.5 * columns.median(1).values

    for trial in suspects.nonzero():
        values, errors = fit_powers(received[trial], pilots[trial], gathered[trial])
        if values[-1] > max(MIN_NOISE_SHARE, NOISE_SCORE * float(errors[-1])):
            powers[trial] = like(values.where(values > USER_SCORE * errors, 0)[:-1], powers)
    return powers


def fit_powers(received: Tensor, pilots: Tensor, gathered: Tensor) -> tuple[Tensor, Tensor]:
    """For a batch of one: the users' powers and, last, the noise; and their standard errors."""
    if (pilots == pilots[:, :1]).all():  # then subcarriers are only more antennas
        gathered = gathered / pilots.shape[1]
        received, pilots = received.transpose(1, 2).flatten(2)[:, None], pilots[:, :1]
    gram, target = (
        part[0].cpu().double() for part in _normal_equations(received, pilots, gathered)
    )
    inverse = torch.linalg.inv_ex(gram).inverse
    values = inverse @ target
    sample = received @ received.mH / received.shape[-1]
    if (spare := sample.numel() - len(values)) < len(values) / 4 + 16:
        return values, torch.full_like(values, torch.inf)
    misfit = (power(sample).sum().item() - values @ target).abs()
    # Subcarriers with like pilots may repeat their errors: about 1 if none do, and P if all.
    directions = normalize(pilots[0].permute(2, 0, 1), dim=-1)
    alike = power(directions @ directions.mH).square().sum((1, 2)).mean().item()
    repeats = max(alike / pilots.shape[1], 1)
    return values, (repeats * misfit / spare * inverse.diagonal().abs()).sqrt()


def _normal_equations(received: Tensor, pilots: Tensor, gathered: Tensor) -> tuple[Tensor, Tensor]:
    batch, subcarriers, slots, users = pilots.shape
    gram = gathered.new_zeros(batch, users + 1, users + 1)
    for each in pilots.unbind(1):
        gram[:, :-1, :-1] += power(each.mH @ each)
    gram[:, -1, :-1] = gram[:, :-1, -1] = power(pilots).sum((1, 2))
    gram[:, -1, -1] = subcarriers * slots
    # Where the pilots cannot tell two unknowns apart, this ridge gives both a vast error.
    gram.diagonal(0, 1, 2).mul_(1 + 1e-5).add_(1e-9)
    return gram, torch.cat([gathered, power(received).mean(-1).sum((1, 2))[:, None]], 1)
