"""The posterior's modes as a list of tones. Sorted labels switch between draws, so all frequencies are pooled."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pis.contract.derived import numbered
from pis.core.summaries import valleys
from pis.core.types import Array, Table

TONE_DRAWS = 4000
_STEP = 0.01  # of a tone's mass, between the quantiles whose spacing gives the density
_LEAST_PROBABILITY = 0.05
_KEYS = ("frequency", "sd", "period", "amplitude", "probability")


def _peaks(pooled: Array, draws: int, resolution: float) -> Iterator[tuple[float, float]]:
    """The bounds of each mode of the sorted frequencies: to the valley beside it, and at most a Fourier bin or two."""
    marks = pooled[:: max(1, int(_STEP * draws))]
    if len(marks) < 5:
        return
    density = 1 / (marks[4:] - marks[:-4] + 1e-300)
    middles = (marks[4:] + marks[:-4]) / 2
    for low, high in pairwise([0, *valleys(density, 3.0), len(density)]):
        peak = marks[low + 2 + np.argmax(density[low:high])]
        yield (
            max(middles[low] if low else -np.inf, peak - 1.5 * resolution),
            min(middles[high] if high < len(density) else np.inf, peak + 1.5 * resolution),
        )


def weakness(row: tuple[float, float, float, float]) -> float:
    return -row[2] * np.nan_to_num(row[3], nan=1.0)


def tone_table(rows: list[tuple[float, float, float, float]], period: float) -> Table:
    """From each tone's frequency, sd, amplitude and probability; strongest first."""
    table = np.reshape(sorted(rows, key=weakness), (-1, 4)).T
    frequencies = table[0] % period if period else table[0]
    return dict(zip(_KEYS, (frequencies, table[1], 1 / frequencies, *table[2:]), strict=True))


def tone_variables(count: int) -> list[str]:
    return [name for family in ("f", "a", "phase") for name in numbered(family, count)]


def tone_members(frequencies: Array, amplitudes: Array, resolution: float) -> Iterator[Array]:
    """For each tone, which of the draws' (n, K) frequencies are it. They weigh alike, are sorted, and may be NaN."""
    pooled = np.sort(frequencies[~np.isnan(frequencies)])
    for low, high in _peaks(pooled, len(frequencies), resolution):
        inside = (frequencies >= low) & (frequencies < high)
        members = inside.sum(axis=1)
        if (usual := int(np.median(members))) > 1:  # tones too close for a valley between them
            chosen = [
                inside & (inside.cumsum(axis=1) == rank + 1) & (members >= usual)[:, None]
                for rank in range(usual)
            ]
        else:
            chosen = [
                inside
                & (np.arange(inside.shape[1]) == np.where(inside, amplitudes, -1).argmax(axis=1)[:, None])
            ]
        yield from (tone for tone in chosen if tone.sum() / len(tone) >= _LEAST_PROBABILITY)


def tone_row(frequencies: Array, amplitudes: Array, tone: Array) -> tuple[float, float, float, float]:
    share = tone.sum() / len(tone)
    return frequencies[tone].mean(), frequencies[tone].std(), np.median(amplitudes[tone]), share


def find_tones(frequencies: Array, amplitudes: Array, resolution: float, period: float) -> Table:
    members = tone_members(frequencies, amplitudes, resolution)
    return tone_table([tone_row(frequencies, amplitudes, tone) for tone in members], period)
