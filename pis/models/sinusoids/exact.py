"""Yardsticks for sinusoids: the Cramér-Rao bound, and the posterior of one or two frequencies on a grid."""

import itertools

import numpy as np

from pis.core.findings import About, Finding, Findings, Gravity
from pis.core.summaries import MARGINAL_LEVELS, describe
from pis.core.types import Array, Estimate, Yardstick
from pis.core.weights import normalise
from pis.models.sinusoids.frequencies import FrequencyTarget
from pis.models.sinusoids.signal import Signal

_MOST_WORK = 5e9  # cells times samples, at one level
_MOST_CELLS = 4e6
_NEGLIGIBLE = 20.0  # below the peak's log-density
_CELLS_A_BIN = 4  # at first, so that no peak of the periodogram falls between cells
_SPARE_CELLS = 16  # for short series
_IRREGULAR_COST = 8  # of a cell, where the sums have no closed form
_FEW_CELLS = 500
_RESOLVED = 12  # in log-density: how far above the best cell a peak might yet hide
_LEAST_CELLS_ACROSS = 12  # effective ones, along each frequency
_TOLERANCE = 0.01  # between levels: in posterior standard deviations, and in log-evidence


def cramer_rao(signal: Signal, truth: Array, noise: float, known_amplitudes: bool) -> Array:
    """The least variances of f, a and phase: the inverse of equation 8.6's Fisher matrix, with its real part.

    `noise` is the variance of one real observation. The bounds are NaN where the matrix is singular.
    """
    frequencies, amplitudes, phases = truth.reshape(3, -1)
    times = (signal.times + signal.middle)[:, None] * signal.unit
    waves = np.exp(1j * (2 * np.pi * frequencies * times + phases))
    slopes = [2j * np.pi * times * amplitudes * waves]
    if not known_amplitudes:
        slopes += [waves, 1j * amplitudes * waves]
    for power in range(signal.offset + bool(signal.fixed.any())):
        slopes.append(times**power * ([1] if signal.real else [1, 1j]))
    stacked = np.hstack(slopes)
    design = np.vstack([stacked.real[signal.present[0]], stacked.imag[signal.present[1]]])
    lengths = np.linalg.norm(design, axis=0)
    bounds = np.full(len(truth), np.nan)
    if lengths.min() > 1e-9 * lengths.max() and np.linalg.matrix_rank(design / lengths, 1e-7) == len(lengths):
        variances = noise * (np.linalg.pinv(design / lengths) ** 2).sum(axis=1) / lengths**2
        count = len(frequencies) if known_amplitudes else len(truth)
        bounds[:count] = variances[:count]
    return bounds


def _ordered(cells: Array, size: int) -> Array:
    return cells[(np.diff(cells, axis=1) >= 0).all(axis=1) & (cells[:, 0] >= 0) & (cells[:, -1] < size)]


def _spread(cells: Array, offsets: tuple[int, ...]) -> Array:
    steps = np.array(list(itertools.product(offsets, repeat=cells.shape[1])))
    return (cells[:, None] + steps).reshape(-1, cells.shape[1])


def _refined(cells: Array, hopes: Array, best: float, size: int) -> Array:
    """Halve the cells that may hold mass; while they are few, their neighbours too."""
    kept = cells[hopes > best - _NEGLIGIBLE]
    if len(kept) < _FEW_CELLS:
        kept = _ordered(_spread(kept, (-1, 0, 1)), size)
        kept = np.unique(kept, axis=0)
    return _ordered(_spread(2 * kept, (0, 1)), 2 * size)


def grid_posterior(target: FrequencyTarget, periods: Array, rows: int) -> Yardstick:
    """By the midpoint rule on cells that are halved until it converges, if that does not take too long.

    `periods` has one for each variable. The frequencies come first, and the others get no exact answer.
    """
    signal = target.signal
    count = target.count
    blank = ((0, 0), (0, len(periods) - count))
    periods = periods[:count]
    low, high = target.interval
    size = int(_CELLS_A_BIN * signal.span * signal.band) + _SPARE_CELLS
    previous = None
    most_cells = min(_MOST_CELLS, _MOST_WORK / rows / (1 if signal.regular else _IRREGULAR_COST))
    if count > 2 or size**count / count > most_cells:
        return Yardstick()
    cells = np.column_stack(np.triu_indices(size)) if count == 2 else np.arange(size)[:, None]
    while len(cells) <= most_cells and size < 2**50:
        width = (high - low) / size
        points = low + (cells + 0.5) * width
        scores, hopes = target.scores_and_hopes(points, width)
        resolved = hopes.max() - scores.max() < _RESOLVED
        if count == 2:  # half of a cell on the diagonal is ordered, and its centroid is off the diagonal
            diagonal = cells[:, 0] == cells[:, 1]
            scores[diagonal] -= np.log(2)
            points[diagonal] += np.array([-1, 1]) * width / 6
        weights, log_mean, ess = normalise(scores)
        mean, variance, _ = describe(points / signal.unit, weights, np.empty(0), periods)
        log_evidence = log_mean + np.log(len(cells) * width**count) + target.log_uniform
        current = np.concatenate([mean, np.sqrt(variance), [log_evidence]])
        scale = np.append(np.tile(np.sqrt(variance), 2), 1.0)
        if (
            previous is not None
            and resolved
            and ess > _LEAST_CELLS_ACROSS**count
            and (np.abs(current - previous) < _TOLERANCE * scale).all()
        ):
            marginals = describe(points / signal.unit, weights, MARGINAL_LEVELS, periods)[2].T
            padded = [
                np.pad(values, blank, constant_values=np.nan)
                for values in (mean[None], scale[None, :count], marginals)
            ]
            return Yardstick(
                "grid posterior",
                Estimate(padded[0], padded[1], None, log_evidence, extra={"marginals": padded[2]}),
            )
        cells = _refined(cells, hopes, scores.max(), size)
        size *= 2
        previous = current
    unsettled = Finding(
        "no_reference",
        About.CHECKS,
        Gravity.CAUTION,
        message="The grid posterior did not converge within its limit of size, so there is no "
        "exact answer to compare with.",
    )
    return Yardstick(warnings=Findings([unsettled]))
