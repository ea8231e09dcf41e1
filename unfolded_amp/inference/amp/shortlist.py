"""A layer of AMP that works only on the shortlisted users."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.amp_constants import MIN_VARIANCE
from unfolded_amp.inference.amp.layer import AmpLayer
from unfolded_amp.inference.amp.state import Prior, Problem, State
from unfolded_amp.inference.cavity import excess_power
from unfolded_amp.inference.shortlist import Shortlist, padded
from unfolded_amp.numerics.signals import power

# At least two stay, since an axis of length 1 stands for all users. `drop_below` sets `least`.
SHORTLIST = Shortlist(
    least=0.0, fewest=2, first_review=3, review_every=3, recalled=8, recalled_share=0.2
)


def on_shortlist(
    layer: AmpLayer, least: float, problem: Problem, state: State, index: int
) -> State:
    """The others' estimates are zero, and their prior and memory wait as they are."""
    found: State
    if index == 0:
        found = layer(problem, state, index)
    elif len(problem.received) > 1 and not layer.takes_padding:
        trials = (_mapped(itemgetter((b, None)), (problem, state)) for b in range(len(state.mean)))
        found = _mapped(_joined, *(on_shortlist(layer, least, p, s, index) for p, s in trials))
    else:
        belief = state.prior.sparsity.amax((1, 3)).expand(-1, problem.pilots.shape[-1])
        residual = problem.received - state.factor_mean if SHORTLIST.reviews(index) else None
        users, present = padded(shortlist(problem, belief, least, residual))
        few = layer(*_of_few(problem, state, users, present), index)
        found = _of_everyone(few, state, users, present)
    return found


def shortlist(problem: Problem, belief: Tensor, least: float, residual: Tensor | None) -> Tensor:
    """The mask [B, K] of the users whose belief reaches `least`, and of any that are recalled."""
    review = None if residual is None else lambda _: _statistic(residual, problem)
    return SHORTLIST._replace(least=least).kept(belief, review)


def _statistic(residual: Tensor, problem: Problem) -> Tensor:
    """[B, K]: how much more of the residual a pilot gathers than any direction, over the bins."""
    directions = problem.pilots * (problem.pilot_power.sum(2, keepdim=True) + MIN_VARIANCE).rsqrt()
    gathered = torch.view_as_real(directions.mH @ residual).square_().mean(1)
    gathered = gathered[..., 0] + gathered[..., 1]
    return excess_power(gathered / (power(residual).mean((1, 2))[:, None] + MIN_VARIANCE)).sum(-1)


def _places(users: Tensor, like: Tensor, axis: int) -> Tensor:
    """Values [B, users] along that axis, and alike along the others."""
    shape, sizes = [len(users), *[1] * (like.ndim - 1)], list(like.shape)
    shape[axis] = sizes[axis] = users.shape[1]
    return users.reshape(shape).expand(sizes)


def _of_few(
    problem: Problem, state: State, users: Tensor, present: Tensor | None
) -> tuple[Problem, State]:
    def chosen(values: Tensor, axis: int = 2) -> Tensor:
        return (
            values if values.shape[axis] == 1 else values.gather(axis, _places(users, values, axis))
        )

    few = problem._replace(
        pilots=chosen(problem.pilots, 3),
        pilot_power=chosen(problem.pilot_power, 3),
        left_out=problem.pilots.shape[-1] - users.shape[1],
        present=present,
    )
    return few, state._replace(
        mean=chosen(state.mean),
        variance=chosen(state.variance),
        prior=Prior(*map(chosen, state.prior)),
        memory=tuple(chosen(each, 1) for each in state.memory),
    )


def _of_everyone(few: State, before: State, users: Tensor, present: Tensor | None) -> State:
    def with_zeros(values: Tensor) -> Tensor:
        return values.new_zeros(before.mean.shape).scatter_(2, _places(users, values, 2), values)

    def updated(old: Tensor, new: Tensor, axis: int = 2) -> Tensor:
        if new.shape[axis] == 1:
            return new
        places = _places(users, new, axis)
        if present is not None:
            new = new.where(_places(present, new, axis), old.gather(axis, places))
        return old.scatter(axis, places, new)

    return few._replace(
        mean=with_zeros(few.mean),
        variance=with_zeros(few.variance),
        prior=_mapped(updated, before.prior, few.prior),
        memory=_mapped(partial(updated, axis=1), before.memory, few.memory),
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
