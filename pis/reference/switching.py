"""Kalman filters under every mode of a switching model, and the yardsticks that they give.

Given its modes the model is linear and Gaussian, so the exact filter is a mixture over all sequences of modes
(Ackerson and Fu 1970).
"""

import numpy as np

from pis.contract.protocols import SwitchingLinear
from pis.contract.steps import at
from pis.core.kalman import decorrelate, predict, update
from pis.core.types import Array, Estimate
from pis.core.weights import normalise
from pis.machine.jit import kernel

MOST_PATHS = 200_000  # sequences of modes that may be enumerated: all their Gaussians are held at once


class ModeBank:
    """Gaussians are columns of (d + d^2, n) arrays: the mean, then the covariance."""

    def __init__(self, model: SwitchingLinear, y: Array) -> None:
        self.model = model
        self.size = len(model.state_mean)
        self.observations = [decorrelate(y, mode.C, mode.R) for mode in model.modes]

    def start(self, count: int) -> Array:
        return np.tile(np.append(self.model.state_mean, self.model.state_cov)[:, None], count)

    def split(self, gaussians: Array) -> tuple[Array, Array]:
        return gaussians[: self.size], gaussians[self.size :].reshape(self.size, self.size, -1)

    def step(self, k: int, t: int, gaussians: Array, out: Array, log_density: Array) -> None:
        """Predict and update under mode k (from 0), and add log p(y_t) to log_density."""
        mode = self.model.modes[k]
        rows = self.observations[k]
        mean, cov = self.split(out)
        predict(at(mode.A, t), at(mode.B, t, 1), at(mode.Q, t), *self.split(gaussians), mean, cov)
        pattern = rows.pattern[t - 1]
        update(rows.values[t - 1], rows.matrices[pattern], rows.variances[pattern], mean, cov, log_density)

    def expand(self, t: int, gaussians: Array) -> tuple[Array, Array]:
        """Each Gaussian's child under each mode, (modes, d + d^2, n), and its log p(y_t), (modes, n)."""
        modes = len(self.model.modes)
        children = np.empty((modes, *gaussians.shape))
        log_densities = np.zeros((modes, gaussians.shape[1]))
        for k in range(modes):
            self.step(k, t, gaussians, children[k], log_densities[k])
        return children, log_densities

    def variances(self, gaussians: Array) -> Array:
        diagonals = gaussians[self.size :: self.size + 1]
        return np.maximum(diagonals, 0.0)


@kernel
def _mixture_moments(
    gaussians: Array, modes: Array, weights: Array, mean: Array, variance: Array, shares: Array
) -> None:
    """Fill mean and variance but for their last entry, which is the mode's, and the modes' shares."""
    size = mean.size - 1
    for i in range(size):
        values = gaussians[i]
        variances = gaussians[size + i * (size + 1)]
        centre = 0.0
        spread = 0.0
        for n in range(weights.size):
            centre += weights[n] * values[n]
        for n in range(weights.size):
            spread += weights[n] * ((values[n] - centre) ** 2 + max(variances[n], 0.0))
        mean[i] = centre
        variance[i] = spread
    for k in range(shares.size):
        share = 0.0
        for n in range(weights.size):
            share += weights[n] if modes[n] == k else 0.0
        shares[k] = share


class MixtureRecord:
    """The moments of a mixture of Gaussians, and its mode probabilities, at each step."""

    def __init__(self, bank: ModeBank, steps: int) -> None:
        self.bank = bank
        self.mean = np.zeros((steps, bank.size + 1))
        self.variance = np.zeros((steps, bank.size + 1))
        self.modes = np.empty((steps, len(bank.model.modes)))

    def add(self, t: int, gaussians: Array, modes: Array, weights: Array) -> None:
        _mixture_moments(gaussians, modes, weights, self.mean[t - 1], self.variance[t - 1], self.modes[t - 1])

    def estimate(self, log_evidence: float | None) -> Estimate:
        return Estimate(
            self.mean, np.sqrt(self.variance), log_evidence=log_evidence, extra={"modes": self.modes}
        )


def enumerate_modes(model: SwitchingLinear, y: Array) -> Estimate:
    """The exact filter: one Gaussian for each sequence of modes."""
    bank = ModeBank(model, y)
    record = MixtureRecord(bank, len(y))
    gaussians = bank.start(1)
    log_priors = np.log(model.mode_start @ at(model.mode_transitions, 1))[:, None]
    for t in range(1, len(y) + 1):
        children, log_densities = bank.expand(t, gaussians)
        log_weights = (log_priors + log_densities).ravel()
        gaussians = np.hstack(list(children))
        modes = np.repeat(np.arange(len(model.modes)), children.shape[2])
        weights, log_mean, _ = normalise(log_weights, f" at step {t}")
        record.add(t, gaussians, modes, weights)
        if t < len(y):
            log_priors = log_weights + np.log(at(model.mode_transitions, t + 1)[modes].T)
    return record.estimate(log_mean + np.log(len(weights)))


def known_modes(model: SwitchingLinear, y: Array, modes: Array) -> Estimate:
    """A Kalman filter that is told the true modes (from 1). No filter's mean square error is lower."""
    bank = ModeBank(model, y)
    path = np.empty((len(y) + 1, *bank.start(1).shape))
    path[0] = bank.start(1)
    for t, mode in enumerate(modes.astype(int), 1):
        bank.step(mode - 1, t, path[t - 1], path[t], np.zeros(1))
    gaussians = path[1:, :, 0].T
    mean = gaussians[: bank.size].T
    sd = np.sqrt(bank.variances(gaussians).T)
    return Estimate(np.column_stack([mean, modes]), np.column_stack([sd, np.zeros(len(modes))]))
