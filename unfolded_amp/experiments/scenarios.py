"""A scenario's file as defaults for the arguments of a sweep."""

from collections.abc import Mapping
from typing import Any, TypeVar

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.settings import Settings
from unfolded_amp.experiments.settings import Case, SweepSettings
from unfolded_amp.receivers.catalogue import entry
from unfolded_amp.simulation.system import System

Arguments = TypeVar("Arguments", bound=SweepSettings)


def refuse_loose_system(keywords: Mapping[str, Any]) -> None:
    if loose := [name for name in keywords if name in System.model_fields]:
        raise InputError(f"{loose[0]} belongs to the system: write system={{'{loose[0]}': ...}}")


def usual_settings(name: str) -> dict[str, Any]:
    if not isinstance(name, str):
        raise InputError(f"scenario takes one name, not {name!r:.60}: run a sweep for each")
    usual = entry("scenario", name)
    for choice in usual.pop("defaults", ()):
        usual["channel"] = choice["override /channel"]
    return usual


def in_scenario(name: str, given: Mapping[str, Any]) -> SweepSettings:
    """The arguments that are given, and the scenario's wherever they are silent."""
    usual = usual_settings(name)
    slots, system = usual.pop("slots", None), usual.pop("system", None)
    own = {"system": merged(system, given.get("system", {}))} if system else {}
    settings = SweepSettings(**usual | dict(given) | own)
    return settings if settings.slots else with_usual_slots(settings, slots)


def with_usual_slots(settings: Arguments, slots: Any) -> Arguments:
    """They hold where no case has slots of its own."""
    usual = Case(slots=slots).slots
    cases = [case.model_copy(update={"slots": case.slots or usual}) for case in settings.cases]
    return settings.model_copy(update={"slots": None if cases else usual, "cases": cases})


def merged(usual: Any, given: Any) -> Any:
    given = given.model_dump(exclude_unset=True) if isinstance(given, Settings) else given
    if not (isinstance(usual, dict) and isinstance(given, Mapping)):
        return given
    return usual | {name: merged(usual.get(name), value) for name, value in given.items()}
