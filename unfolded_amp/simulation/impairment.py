"""What every impairment is, and how several act on one frame."""

import itertools
import math
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic_core import PydanticSerializationError

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.lists import listed, plain, require_few_points, varies
from unfolded_amp.core.settings import Settings
from unfolded_amp.simulation.system import System


class Trial(NamedTuple):
    """What an impairment knows of the frame that it acts on."""

    random: np.random.Generator  # its own, which no other draw disturbs
    system: System
    users: np.ndarray  # [Ka] the active users, in the order of the arrays
    pilot_length: int  # G; any further slots follow the pilots
    power: float  # of a clean received sample without noise, on average


class Impairment(Settings):
    """A fault of a real radio. A subclass implements one or more of the three stages.

    Model: `on_received(on_sent(S) @ on_channel(X) + N)`, with the active users' S and X.
    Assumes: that all chance comes from `trial.random`.
    Settings: the subclass's fields. A list in place of a value is an axis of a sweep, or a range
        to train on.
    Shapes: each stage takes and gives a complex NumPy array. T is the number of slots.
    """

    last: ClassVar[bool] = False  # whether it acts after the others, wherever it is listed

    def __new__(cls, **settings: Any) -> Any:
        lists = {name: each for name, each in plain(settings).items() if varies(cls, name, each)}
        return Varied(cls, settings, lists) if lists else super().__new__(cls)

    def __init__(self, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except InputError as error:
            raise InputError(f"{self.called()}: {error}") from None

    @classmethod
    def called(cls) -> str:
        """Its name in tables: the class's, in snake case."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def on_channel(self, channel: np.ndarray, trial: Trial) -> np.ndarray:
        """[P, Ka, M]. What it gives is the true channel, against which estimates are scored."""
        return channel

    def on_sent(self, sent: np.ndarray, trial: Trial) -> np.ndarray:
        """[P, T, Ka]. It may add slots at the end, where the frame's pilots are then zero."""
        return sent

    def on_received(self, received: np.ndarray, trial: Trial) -> np.ndarray:
        """[P, T, M], with the noise."""
        return received

    def check(self, system: System) -> None:
        """Raise `InputError` for a system that it cannot serve, before a run begins."""


@dataclass(frozen=True)
class Varied:
    """An impairment with several values for some of its settings."""

    kind: type[Impairment]
    settings: dict[str, Any]
    lists: dict[str, Any]  # those among the settings

    def __post_init__(self) -> None:
        for name, values in self.lists.items():
            if not (isinstance(each := listed(values), list) and each) or any(
                varies(self.kind, name, value) for value in each
            ):
                raise InputError(f"{self.kind.called()}: {name}={values}: give a value or a list")
        self.first()

    def at(self, values: Mapping[str, Any]) -> Impairment:
        return self.kind(**{**self.settings, **values})

    def first(self) -> Impairment:
        return self.at({name: listed(values)[0] for name, values in self.lists.items()})

    def combinations(self) -> list[Impairment]:
        for name, values in self.lists.items():
            if not isinstance(values, list):
                raise InputError(f"{self.kind.called()}: a sweep takes a list as {name}")
        require_few_points(math.prod(map(len, self.lists.values())))
        every = itertools.product(*self.lists.values())
        return [self.at(dict(zip(self.lists, values, strict=True))) for values in every]


def named(impairments: Iterable[Impairment]) -> dict[str, Impairment]:
    """The second of a kind is "tone_2"."""
    found = dict[str, Impairment]()
    for each in impairments:
        names = (each.called() + f"_{number}" * (number > 1) for number in itertools.count(1))
        found[next(name for name in names if name not in found)] = each
    return found


def sizes(impairments: Iterable[Impairment]) -> dict[str, dict[str, Any]]:
    """Their settings by their names, as plain values."""
    try:
        return {name: each.model_dump(mode="json") for name, each in named(impairments).items()}
    except PydanticSerializationError as error:
        raise InputError(f"the settings of an impairment must be plain values ({error})") from None


def stream(root: np.random.SeedSequence, name: str) -> np.random.Generator:
    key = (*root.spawn_key, zlib.crc32(name.encode()))
    return np.random.default_rng(np.random.SeedSequence(root.entropy, spawn_key=key))


class Chain:
    """The impairments of one trial, each on a stream that its name alone decides."""

    def __init__(
        self, impairments: Sequence[Impairment], seed: np.random.SeedSequence, *facts: Any
    ) -> None:
        links = ((x, Trial(stream(seed, name), *facts)) for name, x in named(impairments).items())
        self._links = sorted(links, key=lambda link: link[0].last)

    def links(self, pilots: np.ndarray, fading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the active users send, and their channels."""
        channel = self("on_channel", fading)
        return self("on_sent", pilots), channel

    def __call__(self, stage: str, values: np.ndarray) -> np.ndarray:
        """The values after that stage of every impairment."""
        for impairment, trial in self._links:
            shape, method = values.shape, f"{type(impairment).__name__}.{stage}"
            values = np.asarray(getattr(impairment, stage)(values.copy("K"), trial))
            kept = values[:, : shape[1]] if stage == "on_sent" and values.ndim == 3 else values
            if kept.shape != shape:
                raise InputError(f"{method} must give the shape {shape}, not {values.shape}")
            if not np.isfinite(values).all():
                raise InputError(f"{method} gave values that are not finite")
            values = values.astype(complex, copy=False)
        return values
