"""Which users are active, where they stand, and the large-scale gains that follow."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import exprel

from unfolded_amp.simulation.system import System

LOSS_AT_EDGE_DB = 128.1  # at 1 km
SITE_SPACING_KM = math.sqrt(3)  # of hexagons with a radius of 1 km
RINGS, SPOKES = 128, 24  # the places over which a mean is taken


def homes(system: System) -> np.ndarray:
    """Each user's own site: the first K / sites users belong to the first."""
    return np.arange(system.users) * system.array.sites // system.users


def home_antennas(system: System) -> np.ndarray:
    """[K, M]: whether the antenna is one of the user's own site."""
    sites = np.arange(system.antennas) * system.array.sites // system.antennas
    return np.equal.outer(homes(system), sites)


def active_first(system: System, random: np.random.Generator) -> tuple[np.ndarray, int]:
    """All users in an order that begins with the active ones, and how many those are."""
    order = random.permutation(system.users)
    if system.activity is not None:
        return order, int(random.binomial(system.users, system.activity))
    # The sites take turns, so that each has the same share of the active users.
    home, turn = homes(system)[order], np.empty(system.users, int)
    for site in range(system.array.sites):
        turn[home == site] = np.arange((home == site).sum())
    return order[turn.argsort(kind="stable")], system.active


def link_gains(system: System, users: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """[users, sites], over the gain of a user at the edge of its cell times `edge_gain`."""
    count, nearest = len(users), system.nearest_km
    if system.placement == "area":
        distance = np.sqrt(random.uniform(nearest**2, 1.0, count))
    else:
        distance = random.uniform(nearest, 1.0, count)
    spread_db, turns = system.power_spread_db * random.random(count), random.random(count)
    shadowing_db = system.shadowing_db * random.normal(size=(count, system.array.sites))
    if system.user_snr_db:
        spread_db = system.snr_db - np.take(system.user_snr_db, users)
    return _gains(system, homes(system)[users], distance, turns, spread_db, shadowing_db)


def _gains(
    system: System,
    home: np.ndarray,
    distance: np.ndarray,
    turns: np.ndarray,
    spread_db: np.ndarray | float = 0,
    shadowing_db: np.ndarray | float = 0,
) -> np.ndarray:
    slope, sites = system.path_loss_slope_db, site_positions(system.array.sites)
    loss_db = (1 - system.power_control) * (LOSS_AT_EDGE_DB + slope * np.log10(distance))
    loss_db = loss_db + spread_db
    offset = distance * np.exp(2j * np.pi * turns)
    farther = np.abs(offset[:, None] + (sites[home, None] - sites)) / np.abs(offset)[:, None]
    further_db = slope * np.log10(farther) + shadowing_db
    return 10 ** (-(loss_db[:, None] + further_db) / 10)


@lru_cache(1024)
def mean_channel_power(system: System) -> float:
    """That of an entry of X over a fixed noise, by quadrature: a few users near a mast carry it."""
    edges = np.geomspace(system.nearest_km, 1, RINGS + 1)
    shares = np.diff(edges**2 if system.placement == "area" else edges)
    rings, turns = np.sqrt(edges[1:] * edges[:-1]), (np.arange(SPOKES) + 0.5) / SPOKES
    grid = np.meshgrid(np.arange(system.array.sites), rings, turns, indexing="ij")
    gains = _gains(system, *(each.ravel() for each in grid)).reshape(*grid[0].shape, -1)
    gain = np.average(gains.mean((0, 2, 3)), weights=shares) / edge_gain(system)
    spread, shadowing = (
        x * math.log(10) / 10 for x in (system.power_spread_db, system.shadowing_db)
    )
    gain *= exprel(-spread) * math.exp(shadowing**2 / 2) * 10 ** (system.snr_db / 10)
    return float(gain * (system.activity or system.active / system.users))


def edge_gain(system: System) -> float:
    return 10 ** (-(1 - system.power_control) * LOSS_AT_EDGE_DB / 10)


def site_positions(count: int) -> np.ndarray:
    """Complex, in km: the points of a hexagonal lattice that lie nearest to the first."""
    steps = np.arange(-math.isqrt(count), math.isqrt(count) + 1)
    lattice = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    order = np.lexsort((np.angle(lattice).round(6), np.abs(lattice).round(6)))
    return SITE_SPACING_KM * lattice[order[:count]]
