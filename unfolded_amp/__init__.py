"""Activity detection and channel estimation for grant-free massive access."""

from unfolded_amp.cli import process as _process

_process.prepare()

# ruff: noqa: E402
from unfolded_amp.core.errors import InputError, InputWarning
from unfolded_amp.core.estimate import Estimate, Reason, Stage, Status
from unfolded_amp.core.frame import Frame
from unfolded_amp.core.settings import Settings
from unfolded_amp.experiments.prediction import slots_needed, state_evolution
from unfolded_amp.experiments.required import required
from unfolded_amp.experiments.sweep import sweep
from unfolded_amp.inference.amp.network import AmpSettings, GmmvAmp
from unfolded_amp.inference.amp.parts import Denoised, Denoiser, Observation, Refinement
from unfolded_amp.io.capture import read_capture
from unfolded_amp.link.decoders import decoder
from unfolded_amp.link.packets import Packets
from unfolded_amp.link.unsourced.code import UnsourcedCode, unsourced
from unfolded_amp.metrics.scoring import score
from unfolded_amp.receivers.base import Receiver
from unfolded_amp.receivers.catalogue import channel, impairment, receiver
from unfolded_amp.receivers.checkpoints import load
from unfolded_amp.report.results import read_results
from unfolded_amp.simulation.channels import ChannelModel, OneRing, OneRingGrid
from unfolded_amp.simulation.impairment import Impairment
from unfolded_amp.simulation.simulator import Simulator
from unfolded_amp.simulation.system import System
from unfolded_amp.training.train import train

__all__ = [
    "AmpSettings",
    "ChannelModel",
    "Denoised",
    "Denoiser",
    "Estimate",
    "Frame",
    "GmmvAmp",
    "Impairment",
    "InputError",
    "InputWarning",
    "Observation",
    "OneRing",
    "OneRingGrid",
    "Packets",
    "Reason",
    "Receiver",
    "Refinement",
    "Settings",
    "Simulator",
    "Stage",
    "Status",
    "System",
    "UnsourcedCode",
    "channel",
    "decoder",
    "impairment",
    "load",
    "read_capture",
    "read_results",
    "receiver",
    "required",
    "score",
    "slots_needed",
    "state_evolution",
    "sweep",
    "train",
    "unsourced",
]
