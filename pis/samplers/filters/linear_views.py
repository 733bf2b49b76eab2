"""An observation as a linear function of the dynamics' noise, about each particle.

The line is a tangent (Doucet, Godsill and Andrieu 2000), or a regression on sigma points (van der Merwe et al. 2000).
"""

from typing import NamedTuple

import numpy as np

from pis.contract.asking import observed_periods, offers
from pis.contract.protocols import AdditiveNoise, GaussianNoises
from pis.contract.steps import at
from pis.core.differences import jacobian
from pis.core.summaries import by_variable, near
from pis.core.types import Array
from pis.core.unscented import sigma_maps


class LinearView(NamedTuple):
    """y_t - E[y_t] = z @ slopes + N(0, noise), for n particles, q noises and the k components that are present."""

    residuals: Array  # (k, n)
    slopes: Array  # (q, k, n)
    noise: Array  # (k, k, n)


def _observation_noise(model: GaussianNoises, seen: Array, t: int) -> Array:
    return at(model.observation_cov, t)[seen][:, seen, None]


def taylor_view(model: GaussianNoises, y: Array, x: Array, t: int) -> LinearView:
    def expected(z: Array) -> Array:
        return model.observation_mean(model.propagate(x, z, t), t)

    seen = ~np.isnan(y)
    periods = observed_periods(model)
    no_noise = np.zeros((len(x), model.noise_size))
    residuals = y - near(expected(no_noise), y, periods)
    slopes = jacobian(expected, no_noise, periods=periods)
    noise = np.repeat(_observation_noise(model, seen, t), len(x), axis=2)
    return LinearView(by_variable(residuals[:, seen]), by_variable(slopes[:, seen]), noise)


def _moved_by_each(model: GaussianNoises, x: Array, points: Array, t: int) -> Array:
    """All particles moved by the first point, then all by the second, and so on."""
    if not offers(model, AdditiveNoise):
        return model.propagate(np.tile(x, (len(points), 1)), np.repeat(points, len(x), axis=0), t)
    means = model.transition_mean(x, t).T  # once, and not for each point
    offsets = at(model.transition_root, t) @ points.T
    states = means[:, None, :] + offsets[:, :, None]
    return states.reshape(x.shape[1], -1).T


def unscented_view(model: GaussianNoises, y: Array, x: Array, t: int) -> LinearView:
    """What the line does not explain joins the noise."""
    seen = ~np.isnan(y)
    periods = observed_periods(model)
    points, maps = sigma_maps(model.noise_size)
    images = model.observation_mean(_moved_by_each(model, x, points, t), t).reshape(len(points), len(x), -1)
    centres = near(images[:1], y, periods)
    images = near(images, centres, periods).transpose(0, 2, 1)
    if not seen.all():
        images = images[:, seen]
    fitted = (maps @ images.reshape(len(points), -1)).reshape(len(maps), -1, len(x))
    expected = fitted[0]
    slopes = fitted[1 : 1 + model.noise_size]
    unexplained = fitted[1 + model.noise_size :]
    noise = _observation_noise(model, seen, t) + np.einsum("pin,pjn->ijn", unexplained, unexplained)
    return LinearView(y[seen, None] - expected, slopes, np.ascontiguousarray(noise))
