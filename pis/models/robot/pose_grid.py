"""The HMM filter for a robot's pose on a grid of positions and headings.

It is exact for the grid. The cells are no wider than a step's least noise, and finer in heading, which
puts it close to the continuous model too.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from pis.core.summaries import describe, wrap
from pis.core.types import Array, Estimate
from pis.core.weights import normalise

if TYPE_CHECKING:
    from pis.models.robot.localization import LocalizingRobot

_MOST_CELLS, _MOST_WORK = 3e6, 3e8  # cells; cells times steps
_HEADINGS_A_TURN = 3  # cells in the turn's noise: a long beam fixes the heading far better than that
_NEGLIGIBLE = 1e-14  # of the heaviest cell


def _kernels(gaps: Array, sd: float, spacing: float) -> Array:
    return np.exp(np.maximum(-0.5 * (gaps / sd) ** 2, -300)) * (spacing / (sd * math.sqrt(2 * math.pi)))


def _predict(mass: Array, axes: list[Array], motion: Array, sds: tuple[float, float]) -> Array:
    """mass is (headings, x, y). The noise is independent along each axis, so the step is three matrix products."""
    headings, east, north = axes
    live, columns, rows = (np.flatnonzero(mass.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    shifts = (motion[0] + 1j * motion[1]) * np.exp(1j * headings[live, None, None])
    across = _kernels(east[:, None] - east[columns] - shifts.real, sds[0], east[1] - east[0])
    along = _kernels(north - north[rows, None] - shifts.imag, sds[0], north[1] - north[0])
    turned = _kernels(
        wrap(headings[:, None] - headings[live] - motion[2], 2 * np.pi), sds[1], headings[1] - headings[0]
    )
    return np.tensordot(turned, across @ mass[np.ix_(live, columns, rows)] @ along, 1)


def pose_grid_filter(model: "LocalizingRobot", y: Array) -> Estimate | None:
    """None if the grid would be too large."""
    (low, high), (spacing, turn) = model.box, model.settings.noise_of(np.zeros(3))
    counts = [
        max(8, math.ceil(_HEADINGS_A_TURN * 2 * np.pi / turn)),
        *np.maximum(np.ceil((high - low) / spacing - 1e-9), 2).astype(int),
    ]
    if math.prod(map(float, counts)) > min(_MOST_CELLS, _MOST_WORK / len(y)):
        return None
    edges = zip([-np.pi, *low], [np.pi, *high], counts, strict=True)
    axes = [start + (stop - start) * (np.arange(count) + 0.5) / count for start, stop, count in edges]
    poses = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)[:, [1, 2, 0]]
    mass = model.is_possible_start(poses).astype(float)
    mass, rows, log_evidence = mass / mass.sum(), [], 0.0
    for t, row in enumerate(y, 1):
        mass = _predict(mass.reshape(counts), axes, *model.motion(t)).ravel()
        live = np.flatnonzero(mass > _NEGLIGIBLE * mass.max())
        x = poses[live]
        weights, log_mean, _ = normalise(
            np.log(mass[live]) + model.log_likelihood(row, x, t), f" in the grid at step {t}"
        )
        mass[:], mass[live] = 0.0, np.where(weights > _NEGLIGIBLE * weights.max(), weights, 0.0)
        log_evidence += log_mean + math.log(len(live))
        mean, variance, _ = describe(x, weights, np.empty(0), np.array([0, 0, 2 * np.pi]))
        rows.append((mean, np.sqrt(variance), model.expectations(row, x, weights)["peaks"]))
    mean, sd, peaks = map(np.array, zip(*rows, strict=True))
    return Estimate(mean, sd, None, log_evidence, extra={"peaks": peaks})
