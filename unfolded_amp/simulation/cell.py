"""Who sends, where the users stand, and the large-scale gains that follow."""

import math

import numpy as np

from unfolded_amp.simulation.system import System

LOSS_AT_EDGE_DB = 128.1  # at 1 km
SITE_SPACING_KM = math.sqrt(3)  # of hexagons with a radius of 1 km


def homes(system: System) -> np.ndarray:
    """Each user's own site: the first K / sites users belong to the first."""
    return np.arange(system.users) * system.array.sites // system.users


def home_antennas(system: System) -> np.ndarray:
    """[K, M]: whether the antenna is one of the user's own site."""
    sites = np.arange(system.antennas) * system.array.sites // system.antennas
    return np.equal.outer(homes(system), sites)


def senders_first(system: System, random: np.random.Generator) -> tuple[np.ndarray, int]:
    """All users in an order that begins with those who send, and how many do."""
    order = random.permutation(system.users)
    if system.activity is not None:
        return order, int(random.binomial(system.users, system.activity))
    # The sites take turns, so that each has the same share of the senders.
    home, turn = homes(system)[order], np.empty(system.users, int)
    for site in range(system.array.sites):
        turn[home == site] = np.arange((home == site).sum())
    return order[turn.argsort(kind="stable")], system.active


def link_gains(system: System, users: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """[users, sites], over the gain of a user at the edge of its cell times `edge_gain`."""
    count, nearest, slope = len(users), system.nearest_km, system.path_loss_slope_db
    if system.placement == "area":
        distance = np.sqrt(random.uniform(nearest**2, 1.0, count))
    else:
        distance = random.uniform(nearest, 1.0, count)
    loss_db = (1 - system.power_control) * (LOSS_AT_EDGE_DB + slope * np.log10(distance))
    loss_db = loss_db + system.power_spread_db * random.random(count)

    sites, home = site_positions(system.array.sites), homes(system)[users]
    offset = distance * np.exp(2j * np.pi * random.random(count))
    farther = np.abs(offset[:, None] + (sites[home, None] - sites)) / np.abs(offset)[:, None]
    further_db = slope * np.log10(farther) + system.shadowing_db * random.normal(size=farther.shape)
    return 10 ** (-(loss_db[:, None] + further_db) / 10)


def edge_gain(system: System) -> float:
    return 10 ** (-(1 - system.power_control) * LOSS_AT_EDGE_DB / 10)


def site_positions(count: int) -> np.ndarray:
    """Complex, in km: the points of a hexagonal lattice that lie nearest to the first."""
    steps = np.arange(-math.isqrt(count), math.isqrt(count) + 1)
    lattice = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    order = np.lexsort((np.angle(lattice).round(6), np.abs(lattice).round(6)))
    return SITE_SPACING_KM * lattice[order[:count]]
