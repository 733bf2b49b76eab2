"""The posterior Cramér-Rao bound on a filter's mean square error, with expectations over simulated paths.

Van Trees (1968) has the bound, and Tichavský, Muravchik and Nehorai (1998) its recursion.
"""

from functools import partial

import numpy as np

from pis.contract import protocols as has
from pis.contract.asking import observed_periods, offers, periods_of
from pis.contract.steps import at
from pis.core.differences import jacobian
from pis.core.linalg import has_full_rank, root
from pis.core.types import Array, Rng

_PATHS = 2000
_SETTLED = 1e-10  # a relative change, below which the remaining steps repeat the last
# Beyond these the bound would take longer than the filters that it judges.
_MOST_STEPS = 5000
_MOST_VARIABLES = 12
_MOST_COORDINATES = 300  # of the whole path's noise, where the recursion does not apply


def _information(model: has.StateSpace, x: Array, t: int) -> Array:
    """Each state's Fisher information from one observation, (n, d, d)."""
    if offers(model, has.ObservationInformation):
        return model.observation_information(x, t)
    assert offers(model, has.GaussianObservation)
    slopes = jacobian(model.observation_mean, x, t, periods=observed_periods(model))
    return slopes.transpose(0, 2, 1) @ np.linalg.inv(at(model.observation_cov, t)) @ slopes


def _absorb(cov: Array, information: Array) -> Array:
    """(cov^-1 + information)^-1, for a cov that may be singular."""
    return np.linalg.solve(np.eye(len(cov)) + cov @ information, cov)


def _recursion(model: has.AdditiveNoise, cov: Array, steps: int, rng: Rng) -> Array:
    """The recursion, in covariance form.

    With F the dynamics' Jacobian, the paper's D11 is E[F]' Q^-1 E[F] plus the spread of F. That spread is zero for
    linear dynamics, which therefore need no inverse of Q.
    """
    x = model.sample_initial(_PATHS, rng)
    precision = np.linalg.pinv(model.transition_cov, hermitian=True)
    bounds = []
    for t in range(1, steps + 1):
        slopes = jacobian(model.transition_mean, x, t, periods=periods_of(model))
        slope = slopes.mean(axis=0)
        gaps = slopes - slope
        spread = np.einsum("nia,nib->ab", gaps, at(precision, t) @ gaps) / len(x)
        x = model.sample_transition(x, t, rng)
        predicted = slope @ _absorb(cov, spread) @ slope.T + at(model.transition_cov, t)
        cov = _absorb(predicted, _information(model, x, t).mean(axis=0))
        bounds.append(np.diag(cov))
        if (
            t > 1
            and model.constant_information
            and np.allclose(bounds[-2], bounds[-1], rtol=_SETTLED, atol=0)
        ):
            break
    return np.pad(bounds, ((0, steps - len(bounds)), (0, 0)), mode="edge")


def _propagate_jointly(model: has.NoiseDriven, t: int, points: Array) -> Array:
    """Each point is a state, then its noise."""
    size = points.shape[1] - model.noise_size
    return model.propagate(points[:, :size], points[:, size:], t)


def _whole_path(model: has.NoiseDriven, cov: Array, steps: int, rng: Rng) -> Array:
    """The bound with the initial state and all the noise as the parameter: no density is needed."""
    x = model.sample_initial(_PATHS // 4, rng)  # fewer, since each carries its slopes in all the noise so far
    size = x.shape[1]
    start = root(cov)
    sensitivity = np.tile(start, (len(x), 1, 1))  # of the state to the parameter, on each path
    fisher = np.eye(start.shape[1])
    bounds = []
    for t in range(1, steps + 1):
        points = np.hstack([x, rng.standard_normal((len(x), model.noise_size))])
        move = partial(_propagate_jointly, model, t)
        slopes = jacobian(move, points, periods=periods_of(model))
        x = move(points)
        sensitivity = np.concatenate([slopes[..., :size] @ sensitivity, slopes[..., size:]], axis=2)
        before = np.eye(sensitivity.shape[2])  # the new noise brings its prior's information
        before[: len(fisher), : len(fisher)] = fisher
        observed = np.tensordot(sensitivity, _information(model, x, t) @ sensitivity, ((0, 1), (0, 1)))
        fisher = before + observed / len(x)
        mean = sensitivity.mean(axis=0)
        bounds.append(np.diag(mean @ np.linalg.solve(fisher, mean.T)))
    return np.array(bounds)


def _allows_recursion(model: has.AdditiveNoise) -> bool:
    return has_full_rank(model.transition_root) or offers(model, has.LinearDynamics)


def posterior_bound(model: has.GaussianStart, rng: Rng) -> Array | None:
    """The least mean square error of each variable at each step; None if the model has none, or is too large."""
    informative = offers(model, has.GaussianObservation) or offers(model, has.ObservationInformation)
    steps = model.simulated_rows
    cov = model.initial_cov
    if not (informative and offers(model, has.NoiseDriven)) or len(cov) > _MOST_VARIABLES:
        return None
    if offers(model, has.AdditiveNoise) and _allows_recursion(model):
        return _recursion(model, cov, steps, rng) if steps <= _MOST_STEPS else None
    if steps * model.noise_size > _MOST_COORDINATES:
        return None
    return _whole_path(model, cov, steps, rng)
