"""A layer of AMP that works only on the shortlisted users."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.amp_constants import MIN_VARIANCE
from unfolded_amp.inference.amp.state import Prior, Problem, State
from unfolded_amp.inference.cavity import excess_power
from unfolded_amp.inference.shortlist import Shortlist
from unfolded_amp.numerics.signals import power

# At least two stay, since an axis of length 1 stands for all users. `drop_below` sets `least`.
SHORTLIST = Shortlist(
    least=0.0, fewest=2, first_review=3, review_every=3, recalled=8, recalled_share=0.2
)

Layer = Callable[[Problem, State, int], State]


def on_shortlist(layer: Layer, least: float, problem: Problem, state: State, index: int) -> State:
    """The others' estimates are zero, and their prior and memory wait as they are."""
    if index == 0:
        return layer(problem, state, index)
    results = []
    for trial in range(len(problem.received)):
        own, before = _mapped(lambda each, trial=trial: each[trial, None], (problem, state))
        belief = before.prior.sparsity[0].amax((0, 2)).expand(own.pilots.shape[-1])
        residual = own.received - before.factor_mean if SHORTLIST.reviews(index) else None
        users = shortlist(own, belief, least, residual)
        results.append(_of_everyone(layer(*_of_few(own, before, users), index), before, users))
    joined: State = results[0] if len(results) == 1 else _mapped(_joined, *results)
    return joined


def shortlist(problem: Problem, belief: Tensor, least: float, residual: Tensor | None) -> Tensor:
    """For a batch of one: the users whose belief [K] reaches `least`, and any that are recalled."""
    review = None if residual is None else lambda _: _statistic(residual, problem)
    return SHORTLIST._replace(least=least).choose(belief, review)


def _statistic(residual: Tensor, problem: Problem) -> Tensor:
    """[K]: how much more of the residual each pilot gathers than any direction, over the bins."""
    directions = problem.pilots * (problem.pilot_power.sum(2, keepdim=True) + MIN_VARIANCE).rsqrt()
    gathered = torch.view_as_real(directions.mH @ residual).square_().mean((0, 1))
    gathered = gathered[..., 0] + gathered[..., 1]
    return excess_power(gathered / (power(residual).mean((0, 1, 2)) + MIN_VARIANCE)).sum(-1)


def _of_few(problem: Problem, state: State, users: Tensor) -> tuple[Problem, State]:
    def chosen(values: Tensor) -> Tensor:
        return values if values.shape[2] == 1 else values.index_select(2, users)

    few = problem._replace(
        pilots=problem.pilots[..., users],
        pilot_power=problem.pilot_power[..., users],
        left_out=problem.pilots.shape[-1] - len(users),
    )
    return few, state._replace(
        mean=chosen(state.mean),
        variance=chosen(state.variance),
        prior=Prior(*map(chosen, state.prior)),
        memory=tuple(each.index_select(1, users) for each in state.memory),
    )


def _of_everyone(few: State, before: State, users: Tensor) -> State:
    def with_zeros(values: Tensor) -> Tensor:
        return values.new_zeros(before.mean.shape).index_copy_(2, users, values)

    def updated(old: Tensor, new: Tensor) -> Tensor:
        return new if new.shape[2] == 1 else old.index_copy(2, users, new)

    return few._replace(
        mean=with_zeros(few.mean),
        variance=with_zeros(few.variance),
        prior=_mapped(updated, before.prior, few.prior),
        memory=_mapped(lambda old, new: old.index_copy(1, users, new), before.memory, few.memory),
    )


def _joined(*trials: Tensor) -> Tensor:
    return torch.cat(trials)


def _mapped(change: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Through the tensors of nested records."""
    if isinstance(first, Tensor):
        return change(first, *others)
    if not isinstance(first, tuple):
        return first
    fields = [_mapped(change, *each) for each in zip(first, *others, strict=True)]
    return tuple(fields) if type(first) is tuple else type(first)(*fields)
