"""Algorithm 1: GMMV-AMP's layers, and its rule for stopping."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated, Any

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from torch import Tensor, nn

from unfolded_amp.core.amp_constants import (
    MAX_ENERGY,
    MIN_VARIANCE,
    SCALES,
    SHARES,
    Constants,
    paper_constants,
)
from unfolded_amp.core.array import LINE, AntennaArray
from unfolded_amp.core.errors import InputError, unknown
from unfolded_amp.core.estimate import Status
from unfolded_amp.core.settings import Probability, Settings
from unfolded_amp.core.shapes import Pilots, Received
from unfolded_amp.inference.amp.em import initial_prior
from unfolded_amp.inference.amp.fused import solve_fused
from unfolded_amp.inference.amp.layer import AmpLayer
from unfolded_amp.inference.amp.parts import Denoiser, Refinement
from unfolded_amp.inference.amp.shortlist import on_shortlist
from unfolded_amp.inference.amp.state import Prior, Problem, Solution, State
from unfolded_amp.inference.amp.structure import Domain
from unfolded_amp.inference.driver import RUNNING, Solver, iterate
from unfolded_amp.numerics.fusing import fusable
from unfolded_amp.numerics.replay import last_step
from unfolded_amp.numerics.sharing import shared
from unfolded_amp.numerics.signals import normalise, power
from unfolded_amp.numerics.unrolled import Unrolled


class KnownPrior(Settings):
    """A prior that replaces EM, in the caller's units and the domain that AMP runs in."""

    sparsity: Probability  # the first γ; line 8 still refines it
    variance: PositiveFloat
    noise_variance: NonNegativeFloat
    mean: complex = 0j


class AmpSettings(Settings):
    """Those of `GmmvAmp`.

    Model: Algorithm 1, whose values are the defaults.
    Assumes: nothing.
    Settings: the fields below.
    Shapes: none.
    """

    iterations: PositiveInt = 200
    tolerance: NonNegativeFloat = 1e-5
    damping: Annotated[float, Field(ge=0, lt=1)] = 0.3
    llr_scale: PositiveFloat = 0.5
    # V⁰ over the mean received power. The paper has V⁰ = 1 where that power is 550.
    initial_factor_variance: PositiveFloat = 1 / 550
    initial_snr_db: Annotated[float, Field(ge=-60, le=100)] = 20.0  # SNR⁰ of (35)
    initial_sparsity: Probability | None = None  # γ¹; by default, (37)
    prior: KnownPrior | None = None
    # Values by layer, for any of `Constants`. A list's last value serves all later layers.
    constants: dict[str, Annotated[list[float], Field(min_length=1)]] = {}
    learn: tuple[str, ...] = ()  # the constants that become parameters
    tied: bool = False  # whether all layers share those parameters
    fused: bool = True  # use the CPU kernel wherever it applies

    @model_validator(mode="after")
    def _valid_constants(self) -> Any:
        names = Constants._fields
        for name in (*self.constants, *self.learn):
            if name not in names:
                raise unknown("constant", name, names)
        for name, values in self.constants.items():
            if name in names[SHARES] and not 0 <= min(values) <= max(values) <= 1:
                raise ValueError(f"constants.{name} must lie between 0 and 1")
            if name in names[SCALES] and min(values) <= 0:
                raise ValueError(f"constants.{name} must be positive")
        return self


class GmmvAmp(Unrolled):
    """Estimates a sparse X from Y = S X + N, in any units.

    Model: that of the `denoiser` and the `refinement`, each one module for all layers or a list by
        layer. By default they are the paper's, where `domain` picks (38) or (42).
    Assumes: pilots that look independent, and a Y that the caller has transformed to the domain.
        Each trial stops by its own criterion. One that diverges returns zeros and says so.
    Settings: `AmpSettings`. With `drop_below`, a layer leaves out the users whose belief is less,
        but for a few that the residual asks for. The denoiser's memory must then be [B, K, ...].
    Shapes: [B, P, G, M] and [B, P, G, K] in; a `channel` [B, P, K, M] and its `belief` out.
    """

    def __init__(
        self,
        domain: Domain,
        settings: AmpSettings,
        denoiser: Any = None,
        refinement: Any = None,
        drop_below: float = 0.0,
    ) -> None:
        super().__init__()
        if not 0 <= drop_below < 1:
            raise InputError(f"drop_below must be a probability, not {drop_below}")
        self.domain, self.settings, self.drop_below = domain, settings, drop_below
        self.is_the_papers = denoiser is None and refinement is None and not drop_below
        parts = (
            _by_layer("denoiser", denoiser, Denoiser),
            _by_layer("refinement", refinement, Refinement),
        )
        distinct = max(map(len, (*settings.constants.values(), *parts)))
        if settings.learn and not settings.tied:
            distinct = settings.iterations
        self.layers = nn.ModuleList(self._layer(index, parts) for index in range(distinct))

    def _layer(self, index: int, parts: Sequence[Sequence[Any]]) -> AmpLayer:
        settings = self.settings
        start = paper_constants(settings.damping, settings.llr_scale)
        start |= {name: _of_layer(values, index) for name, values in settings.constants.items()}
        own = (_of_layer(each, index) for each in parts)
        return AmpLayer(self.domain, start, settings.learn, settings.prior is None, *own)

    def layer(self, index: int) -> AmpLayer:
        layer: AmpLayer = _of_layer(self.layers, index)
        return layer

    def schedule(self) -> Tensor:
        """The constants of the distinct layers, [layers, len(Constants)]."""
        layers: Any = self.layers
        return torch.stack([layer.constants() for layer in layers]).detach()

    def learned(self) -> dict[str, list[float]]:
        """The present values of the constants that it learns, by distinct layer."""
        columns = dict(zip(Constants._fields, self.schedule().T.tolist(), strict=True))
        return {name: columns[name] for name in self.settings.learn}

    def learned_settings(self) -> dict[str, Any]:
        """The settings that fix the constants at their present values."""
        learned = {
            name: [float(f"{value:.5g}") for value in values]
            for name, values in self.learned().items()
        }
        return {"constants": self.settings.constants | learned, "learn": [], "tied": False}

    def load_kernels(self) -> None:
        if self.settings.fused:
            ones = torch.ones(1, 1, 2, 2, dtype=torch.complex64)
            GmmvAmp("spatial", AmpSettings(iterations=1))(ones, ones)

    def forward(
        self,
        received: Received,
        pilots: Pilots,
        array: AntennaArray = LINE,
        present: Tensor | None = None,
    ) -> Solution:
        """`present` [B, K] marks each frame's own users, if its pilots are padded with others."""
        problem, prior, units = self._prepare(received, pilots, array, present)
        solution = self._solve(problem, prior)
        diverged = _per_trial(solution.status == Status.DIVERGED)
        # A user with no pilot would be left with the prior, which is no evidence that it is active.
        void = diverged | (problem.pilot_power.sum((1, 2)) == 0)[:, None, :, None]
        solution = solution._replace(
            channel=solution.channel.masked_fill(void, 0),
            belief=solution.belief.masked_fill(void, 0),
            noise_variance=solution.noise_variance.masked_fill(diverged, 1),
        )
        return _in_units(solution, *units)

    def unroll(
        self,
        received: Received,
        pilots: Pilots,
        array: AntennaArray = LINE,
        present: Tensor | None = None,
    ) -> Iterator[Solution]:
        """The solution after each layer. A diverged trial keeps its last sound iterate."""
        problem, prior, units = self._prepare(received, pilots, array, present)
        return (_in_units(solution, *units) for solution in self._iterate(problem, prior))

    def fuses(self, received: Tensor, pilots: Tensor) -> bool:
        """Whether the kernel takes these, one frame at a time."""
        others = pilots, *self.parameters()
        return self.settings.fused and self.is_the_papers and fusable(received, others)

    def _solve(self, problem: Problem, prior: Prior) -> Solution:
        settings = self.settings
        if problem.present is not None or not self.fuses(problem.received, problem.pilots):
            return last_step(partial(self._iterate, problem, prior))
        schedule = self.schedule()
        solve = partial(
            solve_fused,
            problem,
            prior,
            schedule,
            domain=self.domain,
            iterations=settings.iterations,
            tolerance=settings.tolerance,
            factor_variance=settings.initial_factor_variance,
            em=settings.prior is None,
        )
        return shared(solve, (*problem[:2], *prior, schedule), solve.keywords)

    def _prepare(
        self, received: Tensor, pilots: Tensor, array: AntennaArray, present: Tensor | None = None
    ) -> tuple[Problem, Prior, tuple[Tensor, Tensor]]:
        """The problem and its first prior at unit power, and the units of X and of Y."""
        pilots = _for_each(received, pilots)
        received, signal_unit = normalise(received)
        pilots, pilot_unit = normalise(pilots)
        channel_unit = signal_unit / pilot_unit
        problem = Problem(received, pilots, power(pilots), array, present=present)
        prior = initial_prior(problem, self.settings.initial_snr_db, self.settings.initial_sparsity)
        if known := self.settings.prior:
            ones = torch.ones_like(prior.variance)
            prior = Prior(
                torch.full_like(prior.sparsity, known.sparsity),
                prior.mean + known.mean / channel_unit,
                ones * known.variance / channel_unit.square(),
                (ones * known.noise_variance / signal_unit.square()).clamp_min(MIN_VARIANCE),
            )
        return problem, prior, (channel_unit, signal_unit)

    def _iterate(self, problem: Problem, prior: Prior) -> Iterator[Solution]:
        for state, steps, status in iterate(_Iteration(self, problem, prior)):
            sparsity, _, variance, noise = state.prior
            yield Solution(state.mean, sparsity, noise, steps, status, variance)


class _Iteration(Solver[State]):
    """On a batch, by the plain layers."""

    def __init__(self, network: GmmvAmp, problem: Problem, prior: Prior) -> None:
        self.network, self.problem, self.prior = network, problem, prior
        self.max_steps = network.settings.iterations

    def init(self) -> State:
        received, prior = self.problem.received, self.prior
        batch, subcarriers, _, antennas = received.shape
        shape = (batch, subcarriers, self.problem.pilots.shape[-1], antennas)
        spread = torch.full_like(received.real, self.network.settings.initial_factor_variance)
        return State(
            prior.mean.expand(shape), prior.variance.expand(shape), received, spread, prior
        )

    def step(self, state: State, index: int) -> State:
        layer, least = self.network.layer(index), self.network.drop_below
        whole = partial(on_shortlist, layer, least) if least else layer
        return self.network.run_layer(whole, self.problem, state, index)

    @torch.no_grad()
    def terminate(self, before: State, after: State) -> Tensor:
        """Line 10, and the test for divergence."""

        def size(values: Tensor) -> Tensor:
            return power(values).sum((-2, -1)).sqrt().sum(-1)

        old, new, tolerance = before.mean, after.mean, self.network.settings.tolerance
        _, subcarriers, _, antennas = new.shape
        norm = torch.linalg.vector_norm(torch.view_as_real(new.resolve_conj()).flatten(1), dim=1)
        sound = norm**2 < MAX_ENERGY * subcarriers * antennas  # false for NaN too
        status = torch.where(sound, RUNNING, Status.DIVERGED)
        if tolerance > 0:
            status[sound & (size(new - old) <= tolerance * size(old))] = Status.CONVERGED
        return status


def _for_each(received: Tensor, pilots: Tensor) -> Tensor:
    """The pilots of every trial and subcarrier. The kernel checks no bounds."""
    if not (
        received.ndim == pilots.ndim == 4
        and received.shape[2] == pilots.shape[2]
        and all(pilots.shape[axis] in (1, received.shape[axis]) for axis in (0, 1))
    ):
        raise InputError(
            "GmmvAmp takes a signal [B, P, G, M] and pilots [B, P, G, K], "
            f"not {list(received.shape)} and {list(pilots.shape)}"
        )
    return pilots.expand(*received.shape[:2], -1, -1)


def _per_trial(values: Tensor) -> Tensor:
    return values[:, None, None, None]


def _by_layer(name: str, given: Any, kind: type) -> list[Any]:
    parts = list(given) if isinstance(given, list | tuple | nn.ModuleList) else [given]
    if not parts or not all(each is None or isinstance(each, kind) for each in parts):
        raise InputError(
            f"{name} takes an instance of a ua.{kind.__name__}, or a list of them by layer, "
            f"not {given!r:.60}"
        )
    return parts


def _of_layer(values: Any, index: int) -> Any:
    """The last serves all later layers."""
    return values[min(index, len(values) - 1)]


def _in_units(solution: Solution, channel_unit: Tensor, signal_unit: Tensor) -> Solution:
    return solution._replace(
        channel=solution.channel * channel_unit,
        noise_variance=solution.noise_variance * signal_unit.square(),
        slab_variance=solution.slab_variance * channel_unit.square(),
    )
