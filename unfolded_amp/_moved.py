"""Keeps the module paths of release 0.2.0 importable, for programs and pickles that name them."""

import sys
from importlib import import_module

HOMES = {
    "core": ("estimate", "files", "frame", "iterators", "settings", "shapes"),
    "numerics": ("linear", "resources", "signals", "threads"),
    "receivers": ("catalogue", "checkpoints"),
    "evaluation": ("prediction",),
}

for home, names in HOMES.items():
    for name in names:
        module = sys.modules[f"unfolded_amp.{name}"] = import_module(f"unfolded_amp.{home}.{name}")
        setattr(sys.modules["unfolded_amp"], name, module)
