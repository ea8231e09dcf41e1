"""What plots and a manuscript's tables call the columns."""

import re
from collections.abc import Sequence
from typing import Any

from unfolded_amp.report.tables import AT_RATE, EQUAL_ERROR, STEP, Row, is_unsourced
from unfolded_amp.store.points import CLEAN

AXIS_LABELS = {
    "slots": "Pilot length $G$",
    STEP: "Iteration, layer or round",
    "users": "Users $K$",
    "active": "Active users $K_a$",
    "antennas": "Antennas $M$",
    "subcarriers": "Pilot subcarriers $P$",
    "snr_db": "SNR (dB)",
    "ebn0_db": "$E_b/N_0$ (dB)",
    "uses": "Channel uses",
    "power_control": "Share of the path loss made up",
    "power_spread_db": "Spread of user powers (dB)",
    "shadowing_db": "Shadowing (dB)",
    "path_loss_slope_db": "Path loss (dB a decade)",
    "nearest_km": "Least distance (km)",
    "sites": "Sites",
    "rows": "Rows of the panel",
    "polarisations": "Polarisations",
    "user_nmse_db": "NMSE per user (dB)",
    "home_nmse_db": "NMSE of the home link (dB)",
    "pe": "Detection error probability $P_e$",
    "p_miss": "Missed-detection probability",
    "p_false_alarm": "False-alarm probability",
    EQUAL_ERROR: "Equal-error rate",
    "mse": "MSE",
    "nmse_db": "NMSE (dB)",
    "median_nmse_db": "Median NMSE (dB)",
    "success_rate": "Share of frames with no error",
    "mean_slots": "Mean pilot length",
    "packets_lost": "Packet loss rate",
    "packets_wrong": "Undetected error rate",
    "bit_error_rate": "Bit error rate",
    "goodput": "Goodput (bits a channel use)",
}
OF_MESSAGES = {
    "pe": "Missed share plus false share",
    "p_miss": "Share of messages missed",
    "p_false_alarm": "Share of the list that is false",
}
LEGEND_FORMATS = {
    "slots": "G={}",
    "users": "K={}",
    "active": "Ka={}",
    "antennas": "M={}",
    "subcarriers": "P={}",
    "snr_db": "{:g} dB",
    "ebn0_db": "{:g} dB",
    "pilots": "{} pilots",
    "power_control": "power control {:g}",
    "power_spread_db": "spread {:g} dB",
    "channel": "{}",
    "pilot_type": "{}",
    "impairments": "{}",
    "decoder": "{}",
    "packets.bits": "{} bits",
    "packets.slots": "T={}",
    "packets.modulation": "{}",
    "told": "told {}",
}
UNITS = {"db": " (dB)", "deg": " (degrees)"}
# Shorter, for the head of a table.
SYMBOLS = {"slots": "$G$", "users": "$K$", "active": "$K_a$", "antennas": "$M$", "pe": "$P_e$"}
SYMBOLS |= {"subcarriers": "$P$", "p_miss": r"$P_\mathrm{md}$", "p_false_alarm": r"$P_\mathrm{fa}$"}


def term(name: str, value: Any) -> str:
    """A condition, as a legend has it."""
    if name == "impairments" and value == CLEAN:
        return "clean"
    return LEGEND_FORMATS.get(name, f"{name}={{}}").format(value)


def conditions_label(row: Row, names: Sequence[str]) -> str:
    return ", ".join([row["scheme"], *(term(name, row[name]) for name in names if row[name] != "")])


def axis_label(name: str, rows: Sequence[Row] = ()) -> str:
    """An impairment's setting reads "tone: level (dB)"."""
    if name in OF_MESSAGES and rows and is_unsourced(rows):
        return OF_MESSAGES[name]
    if name.startswith(AT_RATE):
        rate = re.sub(r"(.*)e-0?(.*)", r"\1{\\times}10^{-\2}", name.removeprefix(AT_RATE))
        return f"{SYMBOLS['p_miss']} at {SYMBOLS['p_false_alarm'][:-1]} = {rate}$"
    words = re.sub(r"_(db|deg)$", lambda unit: UNITS[unit[1]], name)
    return AXIS_LABELS.get(name) or words.replace(".", ": ").replace("_", " ")
