"""A key of evaluate.py is obeyed or refused."""

from functools import cache
from typing import Any

from omegaconf import OmegaConf

from unfolded_amp.cli.job import chosen, given_keys, is_meant, rank, repeats_a_run
from unfolded_amp.cli.studies import GROUPS
from unfolded_amp.core.errors import InputError
from unfolded_amp.core.iterators import as_list
from unfolded_amp.receivers.catalogue import CONF

JOBS = ("input", "export", "target_mse", "redraw")
# Limits, permissions and the like. Every job heeds them, or has nothing for them to change.
OF_ANY_JOB = {"threads", "progress", "plots", "max_input_gb", "overwrite", "imports", "checkpoint"}
SIMULATION = {"system", "channel", "scenario", "impairments", "seed"}
OF_A_FILE = {"variables", "axes", "conjugate", "offset", "guard_slots", "ofdm"}
USED_BY = {
    "input": {"scheme", "slots", "gains", "noise_variance", "device", "precision", "output_dir"}
    | {"subfolder", "decoder", "packets", *OF_A_FILE},
    "export": SIMULATION
    | {"slots", "trials", "full", "paper_trials", "precision", "export_format", "packets"},
    "target_mse": SIMULATION - {"impairments"} | {"scheme"},
}
USUAL_OPTIONS = {"channel": "one_ring_grid", "scenario": "paper"}
# The first does nothing beside the second.
REPLACED = {
    "system.active": "system.activity",
    "system.snr_db": "system.user_snr_db",
    "system.pilot_type": "system.pilot_file",
}


def changed_keys(values: dict[str, Any]) -> list[str]:
    """Those that the user has set to something other than their default."""

    def is_changed(key: str) -> bool:
        if key in ("scheme", "impairments"):
            return bool(values.get(key))
        if key in GROUPS["evaluate"]:
            return chosen(key) != USUAL_OPTIONS.get(key)
        return as_list(_at(values, key)) != as_list(_at(_defaults(), key))

    return [key for key in sorted(given_keys()) if is_meant(key) and is_changed(key)]


def refuse_unused(values: dict[str, Any]) -> None:
    jobs = [key for key in JOBS if values.get(key)]
    studies = [key for key in ("figure", "table") if chosen(key)]
    for alike in (jobs, studies):
        if len(alike) > 1:
            raise InputError(f"{' and '.join(alike)} are different jobs: give one")
    if values["full"] and rank("trials") == rank("full") > 0:
        raise InputError("full=true and trials both set the number of trials: give one")
    changed = changed_keys(values)
    for key in changed:
        if reason := _unused(key, jobs[0] if jobs else "sweep", values, changed):
            raise InputError(reason)


def _unused(key: str, job: str, values: dict[str, Any], changed: list[str]) -> str | None:
    top = key.partition(".")[0]
    if job == "input" and top in SIMULATION:
        hint = ": tell the scheme with scheme.array" * key.startswith("system.array")
        return f"{key} sets up a simulation, but input= reads a file{hint}"
    if job in USED_BY and top not in {job, *OF_ANY_JOB, *USED_BY[job]}:
        return f"{job}= does not use {key}: leave it out"
    if job == "export" and key == "slots" and len(as_list(values[key])) > 1:
        return "export= takes one G: a clean frame's first slots are those of a shorter one"
    if key == "required" and job == "redraw":
        return "required= runs a search, and redraw=true only draws: give one"
    if key in ("scenario", "figure", "table") and repeats_a_run():
        return f"a run's config.yaml sets all that {key}= would: give one of them"
    if REPLACED.get(key) in changed and rank(key) >= rank(REPLACED[key]):
        return f"{REPLACED[key]} takes the place of {key}: give one"
    needs = {
        **dict.fromkeys(OF_A_FILE, ("input=FILE", values["input"])),
        **dict.fromkeys(("target", "between", "step"), ("required=AXIS", values.get("required"))),
        "export_format": ("export=FILE", values["export"]),
        "ray_address": ("engine=ray", values["engine"] == "ray"),
        **dict.fromkeys(("plot_width", "plot_x"), ("plots=true", values["plots"])),
        "cdf_over": ("cdf=METRIC", values["cdf"]),
        "system.pilot_variable": ("system.pilot_file", _at(values, "system.pilot_file")),
    }
    other, is_there = needs.get(key) or needs.get(top) or ("", True)
    return None if is_there else f"{key} does nothing without {other}"


def _at(values: Any, key: str) -> Any:
    for name in key.split("."):
        values = values.get(name, ...) if isinstance(values, dict) else None
    return values


@cache
def _defaults() -> Any:
    files = (OmegaConf.load(CONF / f"{name}.yaml") for name in ("common", "evaluate"))
    return OmegaConf.to_container(OmegaConf.merge(*files))
