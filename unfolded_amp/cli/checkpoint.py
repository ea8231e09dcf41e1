"""`evaluate.py checkpoint=FILE`: its receiver beside its start, on what it was trained on."""

import math
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_amp.cli.config import EvaluateConfig, scheme_entries
from unfolded_amp.cli.job import chosen, given_keys, rank, repeats_a_run
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.folders import PILOT_FILE
from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import listed
from unfolded_amp.core.recipe import TARGET, targets_in
from unfolded_amp.experiments.plan import systems
from unfolded_amp.experiments.scenarios import merged, with_usual_slots
from unfolded_amp.experiments.settings import Case
from unfolded_amp.numerics.learning import seeded
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.side_information import NAMES
from unfolded_amp.simulation.impairment import Varied
from unfolded_amp.simulation.system import System, is_one_value
from unfolded_amp.store.points import chunk_size

Record = dict[str, Any]
# A setting of the user's on the left makes those of the checkpoint on the right void.
VOIDS = {
    "active": ["activity"],
    "activity": ["active"],
    "snr_db": ["user_snr_db"],
    "pilot_type": ["pilot_file", "pilot_variable"],
    "pilot_seed": ["pilot_file", "pilot_variable"],
    "pilot_file": ["pilot_seed", "pilot_variable"],
}


def with_checkpoint(config: EvaluateConfig, record: Record) -> EvaluateConfig:
    recipes = {"trained": record["trained"]}
    if not (config.input or config.export):
        recipes["untrained" if _began_untrained(record) else "start"] = record["untrained"]
    stored = {
        name: merged(recipe, _given(config.scheme.get(name, {}), f"scheme.{name}"))
        for name, recipe in recipes.items()
    }
    config = config.model_copy(update={"scheme": stored | config.scheme | stored})  # they go first
    if config.input:
        return config
    if not (rank("scenario") or repeats_a_run() or chosen("figure") or chosen("table")):
        config = _as_trained(config, record["trained_on"])
    if "pilots" in record and not any(rank(f"system.pilot_{k}") for k in ("type", "seed", "file")):
        config = config.model_copy(update={"cases": _with_learned_pilots(config, record["pilots"])})
    return config


def _given(values: Any, key: str) -> dict[str, Any]:
    """The part of them that the user has set."""
    if not isinstance(values, dict):
        raise InputError(f"{key} has settings of its own: write {key}.KEY=VALUE")
    return {
        name: _given(value, f"{key}.{name}") if isinstance(value, dict) else value
        for name, value in values.items()
        if rank(f"{key}.{name}")
    }


def _began_untrained(record: Record) -> bool:
    """Only if that can be shown: shipped weights, or those of an earlier run, are not."""
    start, trained_on = record["untrained"], record["trained_on"]
    if trained_on.get("model", {}).get("receiver", {}).get("weights") == "untrained":
        return True  # what that stood for has changed between releases
    start = {key: value for key, value in start.items() if key != catalogue.INEXACT}
    weights = start.pop(catalogue.WEIGHTS, {})
    try:
        then = catalogue.describe(catalogue.build(start))
        with seeded(trained_on.get("seed", 0)):
            is_ours = start[TARGET].startswith("unfolded_amp.")
            anew = catalogue.build(_unlearned(start) if is_ours else start)
        now = anew.state_dict()
        return catalogue.describe(anew) == then and all(
            name in now and torch.equal(now[name].to(each), each) for name, each in weights.items()
        )
    except InputError:  # it cannot be built without more
        return False


def _unlearned(recipe: Record) -> Record:
    bare = {key: _unlearned(v) if isinstance(v, dict) else v for key, v in recipe.items()}
    if isinstance(constants := recipe.get("constants"), dict) and constants:
        tied = all(len(values) == 1 for values in constants.values())
        bare |= {"constants": {}, "learn": list(constants), "tied": tied}
    return bare | ({"weights": "untrained"} if isinstance(recipe.get("weights"), str) else {})


def _as_trained(config: EvaluateConfig, trained_on: Record) -> EvaluateConfig:
    """Its frames and side information, wherever the user has set none."""
    every = [_in_full(case, trained_on) for case in trained_on["cases"] or [{}]]
    changes: dict[str, Any] = {}
    cases = [case for case in every if case["channel"] == every[0]["channel"]]
    if "channel" in given_keys():
        cases = [case for case in every if case["channel"] == config.channel] or cases
    else:
        changes["channel"] = _harmless(cases[0]["channel"]) | _given(config.channel, "channel")
    if len(every) == 1:
        parts = [_as_case(cases[0], config, lambda _, value: listed(value))]
    else:
        cases = cases[:1] if rank("cases") else cases
        _tell_of_mixture(every, cases)
        parts = [_as_case(case, config, _middle) for case in cases]
    if len(parts) == 1:
        changes |= {name: value for name, value in parts[0] if value}
        changes["system"] = config.system | parts[0].system
        if config.cases and "slots" in changes:
            config, changes["slots"] = with_usual_slots(config, changes["slots"]), None
    else:
        changes["cases"] = parts
    if not (rank("trials") or config.export):  # small systems are cheap
        sizes = (chunk_size(next(systems(config.system | part.system))) for part in parts)
        changes["trials"] = config.trials * min(sizes)
    return config.model_copy(update=changes)


def _in_full(case: Record, trained_on: Record) -> Record:
    name, own = case.get("channel"), case.get("channel_settings", {})
    channel = catalogue.entry("channel", name) if name else trained_on["channel"]
    return {
        "keys": name
        and " ".join([f"channel={name}", *(f"channel.{k}={v}" for k, v in own.items())]),
        "channel": channel | own,
        "system": trained_on["system"] | case.get("system", {}),
        "slots": case.get("slots") or trained_on["slots"],
    } | {
        key: trained_on.get(key, 0) if case.get(key) is None else case[key]
        for key in (*NAMES, "impairments")
    }


def _as_case(case: Record, config: EvaluateConfig, pick: Any) -> Case:
    """Less what the user has set. What was told in only some batches is tested both ways."""
    own = _given(config.system, "system")
    void = {name for key, value in own.items() if value is not None for name in VOIDS.get(key, ())}
    system = {name: pick(name, each) for name, each in case["system"].items() if name not in void}
    for name in set(own) & set(system):
        system[name] = merged(system[name], own[name])
    told = {name: [False] * (case[name] < 1) + [True] * (case[name] > 0) for name in NAMES}
    rest: Record = told | {"slots": as_list(pick("slots", case["slots"]))}
    rest = {name: each for name, each in rest.items() if not rank(name)}
    if case["impairments"] and "impairments" not in given_keys():
        picked = dict(_harmless(case["impairments"], "impairments"))
        for name, settings in picked.items():
            if isinstance(one := catalogue.build(settings), Varied):
                picked[name] = settings | {key: pick(key, x) for key, x in one.lists.items()}
        rest["impairments"] = merged(picked, config.impairments or {})
    return Case(system=system, **rest)


def _middle(name: str, value: Any) -> Any:
    if not isinstance(values := listed(value), list) or is_one_value(name, value):
        return value
    if "one_of" in value:
        return values[len(values) // 2]
    middle = math.sqrt(math.prod(values)) if "log" in value else fmean(values)
    field = System.model_fields.get(name)
    whole = field.annotation is int if field else all(isinstance(end, int) for end in values)
    return round(middle) if whole else float(f"{middle:.6g}")


def _tell_of_mixture(every: list[Record], cases: list[Record]) -> None:
    numbers = [str(number) for number, case in enumerate(every, 1) if case in cases]
    others = [case["keys"] for case in every if case["channel"] != cases[0]["channel"]]
    hint = "; ".join(list(dict.fromkeys(filter(None, others)))[:3])
    print(
        f"Trained on a mixture of {len(every)} cases. This tests those of one channel "
        f"(number {', '.join(numbers)}), in the middle of each range, but for your own keys."
        + f"\nFor other cases, add one of: {hint}"
        * bool(hint)
    )


def _harmless(part: Record, key: str = "channel") -> Record:
    """A checkpoint cannot choose code to import or to call."""
    for target in sorted(targets_in(part)):
        if catalogue.defined_channel(target) is None:
            raise InputError(
                f"this checkpoint was trained on a {target}: name its module with imports=MODULE, "
                f"or choose with {key}="
            )
    return part


def _with_learned_pilots(config: EvaluateConfig, book: Tensor) -> list[Case]:
    """The trained receiver sends them, and the others keep the system's."""
    path = Path(config.checkpoint or "").expanduser().with_name(PILOT_FILE)
    if not (path.is_file() and np.array_equal(np.load(path), book)):
        raise InputError(
            f"this checkpoint has learned pilots. They go with the best.ckpt of a finished run, "
            f"whose {PILOT_FILE} lies beside it. Or choose system.pilot_file"
        )
    learned = {"pilot_file": str(path), "pilot_seed": None, "pilot_variable": None}
    cases = []
    for case in config.cases or [Case()]:
        names = list(scheme_entries(config)) if case.schemes is None else case.schemes
        if "trained" in names:
            own = {"schemes": ["trained"], "system": case.system | learned}
            cases.append(case.model_copy(update=own))
        if others := [name for name in names if name != "trained"]:
            cases.append(case.model_copy(update={"schemes": others}))
    return cases
