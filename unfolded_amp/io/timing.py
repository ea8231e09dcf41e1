"""Tests a recording's OFDM settings: the cyclic prefixes propose others, and the pilots judge."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from unfolded_amp.core.errors import InputError
from unfolded_amp.io.axes import OURS
from unfolded_amp.io.evidence import DECISIVE, Evidence
from unfolded_amp.io.ofdm import Ofdm, Read

USUAL_SIZES = (*(2**n for n in range(4, 14)), 384, 768, 1536, 3072)
FLOOR = 0.01  # of a mismatch: a lower one is no better
CLEAR = 0.5  # a ratio of mismatches
SYMBOLS = (0, -1, 1, -2, 2)  # the prefixes cannot tell one symbol from the next

Changes = dict[str, Any]


def require_match(ofdm: Ofdm, read: Read, start: int, pilots: np.ndarray) -> list[str]:
    """Refuses the frame if other settings clearly suit its pilots [P, G, K]. Returns notes."""

    def evidence(changes: Changes) -> Evidence:
        other = ofdm.model_copy(update={"subcarriers": ofdm.indices()} | changes)
        symbols = other.demodulate(read, changes.get("start", start), pilots.shape[1])
        return Evidence({"received": symbols[None], "pilots": pilots[None]}, OURS)

    proposed, late = _by_prefixes(ofdm, read, start, pilots.shape[1])
    rivals = [*proposed, *_slips(ofdm, start, on_time=bool(pilots[:, -1].any()))]
    own, tried = evidence({}), [(evidence(each), each) for each in rivals]
    found, best = max(tried, key=lambda pair: pair[0].nats)
    # What the prefixes propose has their evidence too.
    if found.outweighs(own) or (best in proposed and found.nats > DECISIVE + max(own.nats, 0)):
        keys = " ".join(f"ofdm.{key}={_shown(value)}" for key, value in best.items())
        causes = ["ofdm.period is wrong"] * bool(ofdm.period and start != ofdm.start[0])
        causes += ["ofdm.antennas or ofdm.datatype is wrong"] * (
            "fft_size" in best and bool(ofdm.antennas)
        )
        causes += ["users are late, and need guard_slots"] * (
            best not in proposed and "start" in best
        )
        raise InputError(
            f"the frame at sample {start} matches the pilots far better with {keys}"
            + "".join(f", or {cause}" for cause in causes)
            + ". ofdm.check=false reads it as it is"
        )
    note = f"the symbols arrive {late} samples after ofdm.start: the channel includes that delay"
    return [note] * (0 < late <= min(ofdm.cyclic_prefix))


def _shown(value: Any) -> str:
    numbers = np.ravel(value).tolist()
    if (np.diff(numbers) == 1).all():
        return "..".join(map(str, dict.fromkeys([numbers[0], numbers[-1]])))
    return f'"[{",".join(map(str, numbers))}]"'


def _slips(ofdm: Ofdm, start: int, on_time: bool) -> Iterator[Changes]:
    """By whole bins or symbols, which leave no trace in the prefixes."""
    size, bins = ofdm.fft_size, np.array(ofdm.indices())
    yield {"subcarriers": bins[::-1].tolist()}
    for shift in {-1, 1, size // 2, -np.sort(bins)[len(bins) // 2]} - {0}:
        yield {"subcarriers": ((bins + shift + size // 2) % size - size // 2).tolist()}
    yield from _starts(start, size + ofdm.cyclic_prefix[0], SYMBOLS[1:] * bool(on_time))


def _starts(start: int, step: int, symbols: tuple[int, ...]) -> list[Changes]:
    return [{"start": start + n * step} for n in symbols if start + n * step >= 0]


def _by_prefixes(ofdm: Ofdm, read: Read, start: int, slots: int) -> tuple[list[Changes], int]:
    """Settings that they clearly prefer, and how much later than `start` they clearly lie."""
    size, prefix, ends = ofdm.fft_size, min(ofdm.cyclic_prefix), ofdm.ends(slots)
    margin = size // 2
    samples = read(start - margin, int(ends[-1]) + 2 * margin + prefix).astype(complex)
    own = _mismatch(_sums(samples, size), ends - size - prefix, prefix, size + prefix)
    late = (int(own.argmin()) - margin) * bool(own.min() < CLEAR * own[margin])
    # Symbols that arrive up to a prefix after the start still fill the FFT's window.
    proposed = _starts(start + late, size + prefix, SYMBOLS) * (not 0 <= late <= prefix)
    sizes = {size, *(USUAL_SIZES if own.min() > CLEAR else ())}
    fitting = (each for each in sizes if each > 2 * np.abs(ofdm.indices()).max() or each == size)
    others = sorted(found for each in fitting for found in _prefixes(samples, each, prefix))
    for least, shift, other, length in others[:3]:
        if least < CLEAR * own.min():
            layout = {"fft_size": other, "cyclic_prefix": [length]}
            firsts = _starts(start - margin + shift, other + length, SYMBOLS)
            proposed += [layout | each for each in firsts]
    return proposed, late


def _prefixes(samples: np.ndarray, size: int, given: int) -> Iterator[tuple[float, int, int, int]]:
    """For each likely prefix: the least mismatch, its shift, the FFT's size and that prefix."""
    likely = {*range(given - 8, given + 9), size * 9 // 128, *(size >> n for n in range(1, 6))}
    if prefixes := [n for n in likely if size / 32 <= n <= size and 4 * (size + n) < len(samples)]:
        sums = _sums(samples, size)
        for prefix in prefixes:
            firsts = np.arange(0, len(samples) - size, size + prefix)
            mismatch = _mismatch(sums, firsts, prefix, size + prefix)
            yield float(mismatch.min()), int(mismatch.argmin()), size, prefix


def _sums(samples: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Running sums of each sample's product with the one a lag later, and of their mean power."""
    early, late = samples[:-lag], samples[lag:]
    products, powers = (early * late.conj()).sum(1), (abs(early) ** 2 + abs(late) ** 2).sum(1) / 2
    return np.append(0, products.cumsum()), np.append(0, powers.cumsum())


def _mismatch(
    sums: tuple[np.ndarray, np.ndarray], firsts: np.ndarray, prefix: int, shifts: int
) -> np.ndarray:
    """For each shift of these prefixes: 1 - their correlation with the symbols' ends.

    It is over the median of all shifts, so that a tone or a DC offset does not pass for a prefix.
    """
    first = firsts[:, None] + np.arange(shifts)
    product, power = (
        (each.take(first + prefix, mode="clip") - each.take(first, mode="clip")).sum(0)
        for each in sums
    )
    mismatch = 1 + FLOOR - abs(product) / np.where(power > 0, power, 1)
    return np.asarray(mismatch / np.median(mismatch))
