"""The arguments of a sweep that say what it reports. They change no trial."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from unfolded_amp.core.iterators import as_list
from unfolded_amp.core.lists import plain
from unfolded_amp.core.settings import Probability, Settings, Text
from unfolded_amp.report.panels import Width


def _several(given: Any) -> Any:
    return [] if given is None else as_list(plain(given))


def _figures(panels: Any) -> Any:
    return panels if isinstance(panels, Mapping) else {"figure": as_list(plain(panels))}


def _sides(given: Any) -> Any:
    if len(sides := _several(given)) not in (0, 2):
        raise ValueError('name two schemes, as in compare="[ep,turbo]"')
    return sides


FileStem = Annotated[str, Field(pattern=r"^[\w -]+$")]
Names = Annotated[list[Text], BeforeValidator(_several)]
Over = Literal["trials", "users"]


class ReportSettings(Settings):
    """`ua.sweep` explains them. All but the first concern the files of its folder."""

    false_alarm: Annotated[list[Probability], BeforeValidator(_several)] = []
    panels: Annotated[dict[FileStem, list[str]], BeforeValidator(_figures)] = {}
    plots: bool = True
    plot_width: Width | None = None
    plot_x: Text | None = None
    where: Annotated[dict[str, Any], BeforeValidator(lambda given: plain(given or {}))] = {}
    compare: Annotated[list[Any], BeforeValidator(_sides)] = []
    cdf: Names = []
    cdf_over: Over = "trials"
    latex: bool | Names = False
    list_trials: bool = False
    worst: Text | None = None

    def for_a_folder(self) -> list[str]:
        """The names of those that are set, and do nothing without one."""
        fields = ReportSettings.model_fields
        given = {name: getattr(self, name) for name in fields} | {"panels": self.figures()}
        names = [name for name in fields if name not in ("false_alarm", "plots")]
        return [name for name in names if given[name] != fields[name].default]

    def pictures(self, names: Iterable[str]) -> list[str]:
        """The files of these figures."""
        suffixes = [".png", ".pdf", *[".tex"] * bool(self.latex)] * self.plots
        return [name + suffix for name in names for suffix in suffixes]

    def needs_each_trial(self) -> bool:
        return any((self.false_alarm, self.compare, self.cdf, self.list_trials, self.worst))

    def figures(self) -> dict[str, list[str]]:
        """The panels of each further figure, by its file's name."""
        return {name: panels for name, panels in self.panels.items() if panels}
