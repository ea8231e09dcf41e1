"""3GPP TR 38.901 urban channels, from Sionna."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal

import numpy as np
import torch
from pydantic import PositiveFloat

from unfolded_amp.core.errors import InputError
from unfolded_amp.numerics.precision import without_autocast
from unfolded_amp.numerics.resources import require_extra
from unfolded_amp.simulation.channels import ChannelModel, Panel, pilot_frequencies

_LOCK = threading.Lock()  # Sionna draws from one generator for the whole process


class Tr38901(ChannelModel):
    """3GPP's urban macrocell or microcell. Needs the 'sionna' extra.

    Model: TR 38.901, for users dropped in one sector. Each is scaled to unit mean power, as by
        perfect power control; the system's own settings add any spread of powers.
    Assumes: users with one antenna, and a half-wavelength panel: vertical, or slanted ±45°.
    Settings: `scenario`, `specification`, `carrier_hz`, and the subcarriers' `bandwidth_hz`.
    Shapes: `draw` gives [P, Ka, M].
    """

    scenario: Literal["uma", "umi"] = "uma"
    specification: Literal["19.2", "16.1"] = "19.2"  # the version of TR 38.901
    carrier_hz: PositiveFloat = 2e9
    bandwidth_hz: PositiveFloat = 10e6

    def model_post_init(self, _: Any) -> None:
        require_extra("sionna", "sionna", f"channel={self.scenario}")

    def draw(
        self, random: np.random.Generator, users: int, antennas: int, subcarriers: int
    ) -> np.ndarray:
        return Tr38901.draw_on(self, random, users, Panel(1, 1, antennas), subcarriers)

    def mean_power(self, panel: Panel, subcarriers: int) -> float:
        return 1.0

    def draw_on(
        self, random: np.random.Generator, users: int, panel: Panel, subcarriers: int
    ) -> np.ndarray:
        if panel.polarisations > 2:
            raise InputError(f"channel={self.scenario} has at most 2 polarisations")
        with own_sionna(int(random.integers(2**62))) as reseed, torch.no_grad():
            from sionna.phy import channel

            model = _model(self.scenario, self.carrier_hz, panel, self.specification)
            reseed()  # building the model may draw too
            model.reset_topology()
            model.set_topology(
                *channel.gen_single_sector_topology(users, 1, self.scenario, device="cpu")
            )
            gains, delays = model(1, 1.0)
        frequencies = self.bandwidth_hz * pilot_frequencies(subcarriers)[:, None, None]
        rotation = np.exp(-2j * np.pi * delays[:, 0, 0].double().numpy() * frequencies)
        fading = np.einsum("pkl,kml->pkm", rotation, gains[:, 0, :, 0, 0, :, 0].numpy())
        if panel.rows > 1:  # Sionna counts the rows fastest, and we the columns
            by_column = fading.reshape(subcarriers, users, -1, panel.columns, panel.rows)
            fading = by_column.swapaxes(-1, -2).reshape(fading.shape)
        return fading / np.sqrt((np.abs(fading) ** 2).mean((0, 2), keepdims=True))


@contextmanager
def own_sionna(seed: int) -> Iterator[Callable[[], None]]:
    """Sionna's one config, set for our draw, and then put back with the user's generators.

    Its `seed` would reseed torch's generators on every GPU too, so ours are swapped in instead.
    """
    # Importing Sionna reseeds torch's global generators, on the GPUs too if there are any.
    gpus = [] if "sionna.phy" in sys.modules else range(torch.cuda.device_count())
    with _LOCK, torch.random.fork_rng(gpus), without_autocast():
        from sionna.phy import config

        def reseed() -> None:
            torch.default_generator.manual_seed(seed)
            generators = {"cpu": torch.Generator().manual_seed(seed)}
            vars(config).update(_seed=seed, _py_rng=None, _np_rng=None, _torch_rngs=generators)

        theirs = dict(vars(config))
        if not {"_seed", "_py_rng", "_np_rng", "_torch_rngs"} <= set(theirs):
            raise InputError("this Sionna cannot be seeded: run pip install '.[sionna]' in a clone")
        try:
            config.precision, config.device = "single", "cpu"
            reseed()
            yield reseed
        finally:
            vars(config).update(theirs)


@cache
def _model(scenario: str, carrier_hz: float, panel: Panel, specification: str) -> Any:
    from sionna.phy.channel import tr38901

    def array(own: Panel, pattern: str) -> Any:
        return tr38901.PanelArray(
            num_rows_per_panel=own.rows,
            num_cols_per_panel=own.columns,
            polarization="single" if own.polarisations == 1 else "dual",
            polarization_type="V" if own.polarisations == 1 else "cross",
            antenna_pattern=pattern,
            carrier_frequency=carrier_hz,
            device="cpu",
        )

    return {"uma": tr38901.UMa, "umi": tr38901.UMi}[scenario](
        carrier_frequency=carrier_hz,
        o2i_model="low",
        ut_array=array(Panel(1, 1, 1), "omni"),
        bs_array=array(panel, "38.901"),
        direction="uplink",
        spec_version=specification,
        enable_pathloss=False,
        enable_shadow_fading=False,
        device="cpu",
    )
