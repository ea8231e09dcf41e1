"""What a run is known by: its settings, its first weights, its files and the text of its code."""

import re
from collections.abc import Mapping, Sequence
from itertools import dropwhile
from typing import Any

import torch
from torch import Tensor

from unfolded_amp.core.fingerprint import SOURCE, STATE, classes_of, fingerprint, object_digest
from unfolded_amp.core.identity import UNSET, Differences, Identity, as_stored
from unfolded_amp.core.recipe import TARGET
from unfolded_amp.core.sources import code_digest
from unfolded_amp.core.weights import Weights
from unfolded_amp.receivers import catalogue
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.conditions import Conditions
from unfolded_amp.simulation.impairment import Varied
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System
from unfolded_amp.training.given import unused
from unfolded_amp.training.settings import NETWORKS, OF_THE_MODEL, OwnLoss, TrainSettings

Record = Mapping[str, Any]

# They change how a run is carried out, not what it learns, so a resumed run may differ in them.
INCIDENTAL = {
    "output_dir",
    "threads",
    "workers",
    "trainer",
    "label",
    "gradient_checkpointing",
    "max_input_gb",
    "harmless_edit",
}
# Of the trainer's settings, these do change it.
LEARNING = (
    "devices",
    "num_nodes",
    "precision",
    "gradient_clip_val",
    "accumulate_grad_batches",
    "gradient_clip_algorithm",
    "sync_batchnorm",
)
# Keys that not every release has. At these values they are not recorded, so that its runs resume.
NEUTRAL = {
    "gains": 0,
    "noise_variance": 0,
    "optimizer": "adam",
    "loss_function": None,
    "learn_pilots": None,
    "impairments": {},
}
NEUTRAL_CASE = {"gains": None, "noise_variance": None, "array": 1, "impairments": None}
NEUTRAL_SYSTEM = dict(dropwhile(lambda item: item[0] != "activity", System().model_dump().items()))
FINGERPRINT = (SOURCE, STATE, "_code_")  # the last is an earlier release's
ROUNDING = 1e-5  # of first weights
NEW_DEFAULTS = {"detector"}  # settings whose default an earlier release's run does not follow


def trained_on(config: TrainSettings) -> dict[str, Any]:
    """What decides the weights."""
    trainer = {key: config.trainer[key] for key in LEARNING if key in config.trainer}
    values: dict[str, Any] = config.model_dump(exclude=INCIDENTAL) | {"trainer": trainer}
    del values["model"]["name"]
    return _without_neutral(values, NEUTRAL) | {
        "system": _without_neutral(values["system"], NEUTRAL_SYSTEM),
        "cases": [_without_neutral(case, NEUTRAL_CASE) for case in values["cases"]],
    }


def _without_neutral(values: dict[str, Any], neutral: Mapping[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in values.items() if each != neutral.get(name, ...)}


def is_digest(value: Any) -> bool:
    """Whether it stands for a setting that is long, or is no text."""
    return isinstance(value, str) and re.fullmatch("[0-9a-f]{12}", value) is not None


def began_earlier(record: Record) -> bool:
    """Under a release that did not record the text of its code."""
    return bool(record and record.get("began_earlier", "code" not in record))


def other_settings(record: Record, config: TrainSettings) -> Differences:
    """Between a stored run and this one."""
    stored, asked = (_comparable(each) for each in (record["trained_on"], trained_on(config)))
    # A digest may cover code, and an earlier release's was of bytecode.
    trusted = "code" in record and not config.harmless_edit
    idle = tuple(f"{key}." for key in (*OF_THE_MODEL, *unused(config)))

    def counts(name: str, then: Any, now: Any) -> bool:
        if name.startswith("model.receiver.") and not config.model.scheme:
            own = name.removeprefix("model.receiver.")
            if then is UNSET and own not in record["untrained"] and not trusted:
                return False  # the class has gained this setting
            # `other_start` compares a network's weights, and allows for rounding.
            return (trusted and own not in NETWORKS) or not (is_digest(then) and is_digest(now))
        return not f"{name}.".startswith(idle)

    found = Identity(stored).differences(Identity(asked))
    return {name: pair for name, pair in found.items() if counts(name, *pair)}


def _comparable(values: Any) -> Any:
    """Without what the code's text tells: where a class lies, and which function the loss is."""
    if not isinstance(values, dict):
        return as_stored(values)
    plain = {key: _comparable(each) for key, each in values.items() if key not in FINGERPRINT}
    if TARGET in plain:
        plain[TARGET] = plain[TARGET].rpartition(".")[2]
    return plain | ({"loss_function": "your own"} if "loss_function" in plain else {})


def as_it_began(record: Record, config: TrainSettings, receiver: Receiver) -> Receiver:
    """With the defaults, and a scheme with the weights, that the same names stood for then."""
    began, now = record["trained_on"]["model"]["receiver"], receiver.current_settings()
    start = {name: began[name] for name in NEW_DEFAULTS & began.keys()} | record["untrained"]
    old = {name: start[name] for name in now if start.get(name, now[name]) != now[name]}
    if (scheme := config.model.scheme) is None:
        # Such a record does not tell a default from what the user gave.
        left = old.keys() & NEW_DEFAULTS - receiver.settings.model_fields_set
        return receiver.with_settings(**{name: old[name] for name in left}) if left else receiver
    if not old or other_settings(record, config):
        return receiver
    networks = {name: old[name] for name in NETWORKS if name in old}
    return catalogue.receiver(scheme, **old | config.model.receiver | networks)


def other_start(record: Record, untrained: Record, notes: Record) -> list[str]:
    """The settings and first weights in which the receiver differs from the stored run's."""
    stored, chance = record["untrained"], notes["by_chance"]
    then = record.get("by_chance", chance)
    drawn = set(chance["names"]) & set(then["names"]) if chance["seed"] == then["seed"] else set()
    first, second = (each.get(catalogue.WEIGHTS, {}) for each in (stored, untrained))
    pairs = {name: (first.get(name), second.get(name)) for name in first | second}
    pairs |= {
        name: tuple(map(_plain, (each, untrained[name])))
        for name, each in stored.items()
        if name in untrained and name not in (TARGET, catalogue.WEIGHTS)
    }
    other = [name for name, (a, b) in pairs.items() if not _alike(a, b)]
    frozen = set(record.get("frozen", notes["frozen"])) ^ set(notes["frozen"])
    return [name for name in other if name not in drawn] + [f"{x}.requires_grad" for x in frozen]


def _alike(first: Any, second: Any) -> bool:
    """Even a seeded draw differs by rounding between processors."""
    if isinstance(first, Tensor) and isinstance(second, Tensor) and first.shape == second.shape:
        first, second = (each.to_dense().to(torch.complex128) for each in (first, second))
        if (first - second).norm() <= ROUNDING * first.norm():
            return True
    return object_digest(first) == object_digest(second)


def _plain(value: Any) -> Any:
    """Of a part, only the class: its arguments are among the settings, and its weights apart."""
    if isinstance(value, Weights):
        return torch.cat([value.tensors[name].flatten() for name in sorted(value.tensors)])
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, dict):
        return None if TARGET in value else tuple((k, _plain(v)) for k, v in value.items())
    return value


def code_of(
    receiver: Receiver, loss: OwnLoss | None, cases: Sequence[Conditions]
) -> dict[str, str]:
    """Digests, by the words for what they cover."""
    impairments = [each for case in cases for each in case.impairments]
    return {
        "the training loop": code_digest(f"{__package__}.module"),
        "the receiver": fingerprint(receiver).get(SOURCE) or code_digest(*classes_of(receiver)),
        "the loss": object_digest(loss),
        "the channel": object_digest([(each, fingerprint(each)) for each in _channels(cases)]),
        "the impairments": object_digest(
            [each.kind if isinstance(each, Varied) else type(each) for each in impairments]
        ),
    }


def files_of(cases: Sequence[Conditions]) -> str:
    """A digest of the banks and the pilot matrices that the frames come from."""
    systems = [(case.corner(end)[0], case.channel) for case in cases for end in (0, 1)]
    sources: list[ChannelModel | Simulator] = [
        *_channels(cases),
        *(Simulator(*each) for each in systems),
    ]
    return object_digest([each.fingerprint() for each in sources])


def _channels(cases: Sequence[Conditions]) -> list[ChannelModel]:
    return list({id(case.channel): case.channel for case in cases}.values())
