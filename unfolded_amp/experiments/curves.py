"""A scheme on a channel: what determines its results, and its job at each point."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

from pydantic_core import PydanticSerializationError

from unfolded_amp.core.errors import InputError
from unfolded_amp.core.fingerprint import SOURCE, classes_of, fingerprint
from unfolded_amp.core.identity import Identity, as_stored, at_default, digest
from unfolded_amp.core.settings import Settings
from unfolded_amp.core.sources import code_digest
from unfolded_amp.experiments.axes import Axis, Choice, choose
from unfolded_amp.experiments.jobs import Job
from unfolded_amp.experiments.links import Link, only_link
from unfolded_amp.experiments.settings import DTYPES
from unfolded_amp.experiments.unsourced import UnsourcedJob, code_columns
from unfolded_amp.metrics.own import Metric
from unfolded_amp.receivers import optional
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import describe, describe_channel
from unfolded_amp.receivers.scheme import Scheme
from unfolded_amp.simulation.channels import ChannelModel
from unfolded_amp.simulation.impairment import Impairment, named, sizes
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System
from unfolded_amp.store.points import Names, Point, chunk_size
from unfolded_amp.store.versions import VARIANT, settings_of


def scheme_identity(receiver: Scheme) -> Identity:
    """Its code takes in that which draws the frames and scores them."""
    name = receiver.display_name()
    if "settings" not in vars(receiver):
        raise InputError(f"{name}.__init__ must call super().__init__(**settings)")
    try:
        description = describe(receiver)
    except PydanticSerializationError as error:
        raise InputError(f"the settings of {name} must be plain values ({error})") from None
    own = fingerprint(receiver)
    # A user's code can build any of our schemes by its name.
    anything = "unfolded_amp.link" if receiver.unsourced else "unfolded_amp.receivers"
    called = [anything] if own else classes_of(receiver)
    ours = code_digest(Job, "unfolded_amp.simulation", *called)
    source = {SOURCE: digest([ours, own.get(SOURCE)], 32)}
    return _identity("scheme", description | own | source, receiver.settings)


def channel_identity(channel: ChannelModel) -> Identity:
    return _identity("channel", describe_channel(channel) | fingerprint(channel), channel)


def _identity(part: str, description: dict[str, Any], settings: Settings) -> Identity:
    return Identity({part: as_stored(description)}, tuple(at_default(settings, part)))


@dataclass(frozen=True)
class Curve:
    names: Names
    receiver: Scheme
    channel: ChannelModel
    impairments: Sequence[Impairment]  # of one of its points; the others differ in their settings
    identities: tuple[Identity, Identity, Identity]  # of those three
    metrics: Sequence[Metric]
    device: str  # of the workers
    here: str  # of the receiver

    def choice(self, values: Mapping[Axis, Any]) -> Choice:
        try:
            found = choose(self.receiver, self.channel, values)
        except InputError as error:
            raise InputError(f"settings, for {' on '.join(self.names[:2])}: {error}") from None
        if found.receiver is not self.receiver:
            found.receiver.to(self.here)
        return found

    def stored_choice(self, stored: Identity) -> Choice:
        changes = stored.values.get("settings", {}).items()
        return self.choice(
            {Axis(k, part, (k,)): v for part, own in changes for k, v in own.items()}
        )

    def job(
        self,
        choice: Choice,
        simulator: Simulator,
        told: Sequence[str],
        slots: int,
        precision: str,
        link: Link | None,
    ) -> Job:
        system, receiver = simulator.system, choice.receiver
        if not receiver.unsourced:
            simulator.check(slots)
        facts = system.model_dump() | {"snr_db": simulator.total_snr_db}
        if filled := optional.told_at(receiver, facts, slots):
            if "max_slots" in filled and "max_slots" in choice.columns:
                raise InputError("settings: slots takes the place of max_slots, so vary that")
            receiver = receiver.with_settings(**filled).to(self.here)
        first = cast(Receiver, receiver)
        if not receiver.unsourced:
            first.antenna_array().shape(system.antennas)
        if data := link and link.after(first, simulator):
            simulator.check_data()
        knows = optional.sees_truth(receiver) or (data and data.decoder.sees_truth)
        known = [*told, *(each for each in filled if each in System.model_fields)]
        point = Point(
            scheme=self.names[0],
            channel=self.names[1],
            impairments=self.names[2],
            sizes=sizes(simulator.impairments),
            settings=choice.columns | (link.columns() if link else code_columns(receiver)),
            system=system.model_dump(),
            slots=slots,
            chunk=chunk_size(system),
            told=["truth"] if knows else known,
        )
        identity = self._identity(choice, simulator, told, slots, precision)
        identity = identity._replace(values={**identity.values, **(link.values() if link else {})})
        how = DTYPES[precision], self.device, self.metrics
        kind = UnsourcedJob if receiver.unsourced else Job
        return kind(point, identity, receiver, simulator, *how, data=data)

    def stored_job(self, stored: Identity) -> Job | None:
        """That of a point in a store, unless a file of its pilots has changed, say."""
        values = stored.values
        with suppress(InputError):
            kinds = {name: type(each) for name, each in named(self.impairments).items()}
            own = [kinds[name](**settings) for name, settings in values.get("sizes", {}).items()]
            system, choice = System(**values["system"]), self.stored_choice(stored)
            simulator = Simulator(system, choice.channel, values["seed"], impairments=own)
            rest = values.get("told", ()), values["slots"], values["precision"]
            link = only_link(values.get("decoder"), values.get("packets", {}), system.subcarriers)
            job = self.job(choice, simulator, *rest, link)
            if not (link or self.receiver.unsourced):
                job = replace(job, metrics=[x for x in job.metrics if x.function])
            if settings_of(job.identity).matches(settings_of(stored)):
                return job
        return None

    def _identity(
        self, choice: Choice, simulator: Simulator, told: Sequence[str], slots: int, precision: str
    ) -> Identity:
        """All that decides a trial's outcome, which names, threads and engines do not."""
        (scheme, channel, radio), system, seed = self.identities, simulator.system, simulator.seed
        own = {"slots": slots, "seed": seed, "precision": precision, "system": system.model_dump()}
        own |= simulator.fingerprint() | ({"told": told} if told else {}) | {VARIANT: 1}
        own |= {"sizes": sizes(simulator.impairments)} if simulator.impairments else {}
        own |= {"settings": choice.changes} if choice.changes else {}
        neutral = [*at_default(system, "system"), *channel.neutral, *scheme.neutral]
        for name, each in named(simulator.impairments).items():
            neutral += at_default(each, f"sizes.{name}")
        values = {**as_stored(own), **radio.values, **channel.values, **scheme.values}
        return Identity(values, tuple(neutral))
