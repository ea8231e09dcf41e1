"""Has every call check the shapes that its annotations give.

jaxtyping's import hook would wrap all functions, and a nested one each time that it is defined.
"""

import importlib
import pkgutil
from functools import cache
from inspect import isclass, isfunction

from beartype import beartype
from jaxtyping import jaxtyped

from unfolded_amp import receivers
from unfolded_amp.inference.amp import network

checked = cache(jaxtyped(typechecker=beartype))


def check_shapes():
    found = pkgutil.iter_modules(receivers.__path__, "unfolded_amp.receivers.")
    for module in (network, *(importlib.import_module(each.name) for each in found)):
        own = [x for x in vars(module).values() if isclass(x) and x.__module__ == module.__name__]
        for owner in (module, *own):
            for name, value in list(vars(owner).items()):
                if isfunction(value) and "jaxtyping" in str(value.__annotations__):
                    setattr(owner, name, checked(value))
