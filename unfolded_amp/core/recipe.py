"""Modules that remember how they were constructed, so that a checkpoint can build them again."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.weights import Weights

TARGET, POSITIONAL, CALL = "_target_", "_args_", "_call"
MISSING = "???"  # a value that is left to the user
PLAIN = (bool, int, float, str, type(None))


class Rebuildable(nn.Module):
    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        instance = super().__new__(cls)
        # The containers are copied, since a constructor may empty them.
        vars(instance)[CALL] = each_leaf(lambda each: each, (arguments, keywords))
        return instance


def call_of(module: nn.Module) -> dict[str, Any]:
    """Its constructor's arguments by name, or under POSITIONAL if they have none."""
    arguments, keywords = vars(module).get(CALL, ((), {}))
    taken = list(inspect.signature(type(module).__init__).parameters.values())[1:]
    names = [each.name for each in taken if each.kind == each.POSITIONAL_OR_KEYWORD]
    if len(arguments) > len(names):
        return {POSITIONAL: arguments, **keywords}
    return dict(zip(names, arguments, strict=False)) | keywords


def as_recipe(module: nn.Module, other: Callable[[Any], Any] = lambda _: MISSING) -> dict[str, Any]:
    """Plain values and tensors stand as they are, parts as recipes, and the rest as `other`."""

    def stored(value: Any) -> Any:
        if isinstance(value, Rebuildable):
            return as_recipe(value, other)
        if isinstance(value, Tensor):
            return value.detach().cpu().clone()
        return value if type(value) in (*PLAIN, Weights) else other(value)

    return {TARGET: target_of(module), **each_leaf(stored, call_of(module))}


def each_leaf(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(each_leaf(change, each) for each in value)
    if type(value) is dict and all(type(key) in PLAIN for key in value):
        return {key: each_leaf(change, each) for key, each in value.items()}
    return change(value)


def target_of(instance: object) -> str:
    return _name(type(instance))


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def leaves(recipe: Any) -> Iterator[tuple[Any, Any]]:
    """Every value that holds no others, with its key or its index."""
    for key, value in recipe.items() if isinstance(recipe, Mapping) else enumerate(recipe):
        yield from leaves(value) if isinstance(value, Mapping | list | tuple) else [(key, value)]


def is_text(value: Any) -> bool:
    """Whether a config file can hold it."""
    return all(type(each) in PLAIN for _, each in leaves([value]))


def left_to_the_user(recipe: Mapping[str, Any]) -> list[str]:
    return [
        name
        for name, value in recipe.items()
        if any(isinstance(each, str) and each == MISSING for _, each in leaves([value]))
    ]


def targets_in(recipe: Any) -> set[str]:
    return {str(value) for key, value in leaves(recipe) if key == TARGET}


def defined(target: str) -> type | None:
    """The newest class of that name that this process has defined. It imports nothing.

    A script's classes are in `__main__` while it runs, and under its own name once it is imported.
    """
    classes: list[type] = [Rebuildable]
    for each in classes:
        classes.extend(each.__subclasses__())
    if same := [each for each in classes if _name(each) == target]:
        return same[-1]
    alike = {
        _name(each): each
        for each in classes
        if target == f"__main__.{each.__qualname__}"
        if not each.__module__.startswith("unfolded_amp.")
    }
    if len(alike) > 1:
        raise InputError(f"{target} could be {' or '.join(alike)}: import only one of them")
    return next(iter(alike.values()), None)
