"""The parameters' posterior as a static target, whose likelihood is tuned as the sampler closes in on it."""

import math

import numpy as np

from pis.contract.targets import Target
from pis.core.errors import NumericalError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Rng
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.progress import Bar

_WANTED_NOISE = 0.8  # of the log-likelihood. Less would cost more in particles than it saves in draws
_NOISE_POINTS = 6
_LEAST_POWER = 0.02  # below it the draws are still nearly the prior's, and noise hardly weighs
_POWER_GROWTH = 3  # between tunings at a new point, which cost several runs of a filter
_POINTS_A_COEFFICIENT = 6  # for a filter that fits a linear trend in the coordinates
_TYPICAL_WEIGHT = 0.1  # of the mean weight
_ROUNDS_A_CHECK = 5  # that there is a posterior, which a long adaptation puts in doubt
# What usually lies ahead, for the estimate of the time:
CLOSING_CALLS = 4000  # of the likelihood, by the second search and the last round
_SETTLING_ROUNDS = 2
_ROUNDS_A_DECADE = 2  # of the power


class LikelihoodTarget(Target):
    """A static sampler's points are (n, coordinates)."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.family = likelihood.family
        self.size = len(self.family.start)

    def sample_base(self, n: int, rng: Rng) -> Array:
        return self.family.draw(n, rng).T

    def log_base_ratio(self, points: Array) -> Array:
        return self.family.log_draw_ratio(points.T)

    def log_prior(self, points: Array) -> Array:
        return np.nan_to_num(self.family.log_prior(points.T), nan=-np.inf, neginf=-np.inf)

    def log_likelihood(self, points: Array) -> Array:
        return self.likelihood.at(points.T)


class ParameterTarget(LikelihoodTarget):
    """Only `tune` takes its points as columns."""

    def __init__(self, likelihood: Likelihood, bar: Bar) -> None:
        super().__init__(likelihood)
        self.bar = bar  # of the whole run
        self.chooses_particles = likelihood.context.automatic
        self.rng = likelihood.context.rng
        self.likelihood = self._with_first_particles(likelihood)
        self.tuned_power = 0.0
        self.noise = 0.0  # of the log-likelihood, when last measured
        self.rounds = 0
        self.round_size = 0
        self.most_calls = math.inf  # of the likelihood

    def log_likelihood(self, points: Array) -> Array:
        if self.likelihood.asked.points > self.most_calls:
            raise NumericalError(
                f"No posterior was found in {self.likelihood.asked.points} likelihoods. It may be improper, or far "
                "narrower than the priors. Narrow them, or learn fewer parameters."
            )
        self.round_size = len(points)
        self.bar.total = max(self.bar.total, self.likelihood.asked.points + self.round_size)
        scores = self.likelihood.at(points.T, self.stage)
        self.bar.update(self.likelihood.asked.points - self.bar.done)
        return scores

    def tune(self, points: Array, weights: Array, power: float) -> None:
        """Suit the likelihood to these weighted points (coordinates, n), and make it quiet enough there."""
        if self.rounds % _ROUNDS_A_CHECK == 0:
            check_posterior_exists(self.likelihood, points[:, np.argmax(weights)], is_top=False)
        self.rounds += 1
        rounds_ahead = _SETTLING_ROUNDS - round(_ROUNDS_A_DECADE * math.log10(power))
        self.bar.total = self.bar.done + rounds_ahead * self.round_size + CLOSING_CALLS
        if not self.likelihood.is_noisy or power < _LEAST_POWER or power == self.tuned_power == 1:
            if self.likelihood.must_follow:
                self._follow(points, weights, power)
            return
        noise_points = points[:, draw_ancestors(weights, self.rng, _NOISE_POINTS)]
        if power == 1 or power > _POWER_GROWTH * self.tuned_power:
            self._tune_at(typical_point(points, weights))
            self.tuned_power = power
        self.likelihood = self.likelihood.tuned_among(self._examples(points, weights))
        self._quieten(noise_points, power)

    def _follow(self, points: Array, weights: Array, power: float) -> None:
        former = self.likelihood
        self.likelihood = former.tuned_among(self._examples(points, weights))
        if power == 1 and self.likelihood is not former:
            self._quieten(points[:, draw_ancestors(weights, self.rng, _NOISE_POINTS)], power)

    def _examples(self, points: Array, weights: Array) -> Array:
        return points[:, draw_ancestors(weights, self.rng, _POINTS_A_COEFFICIENT * (self.size + 1))]

    def expect_a_move(self) -> None:
        """The posterior may prove to lie elsewhere, so tune the likelihood afresh after the next round."""
        self.tuned_power = 0.0

    def _with_first_particles(self, likelihood: Likelihood) -> Likelihood:
        if self.chooses_particles:
            return likelihood.with_particles(likelihood.first_particles)
        return likelihood

    def _tune_at(self, u: Array) -> None:
        tuned = self.likelihood.tuned_at(u)
        if tuned.first_particles != self.likelihood.first_particles:  # those found so far do not suit it
            tuned = self._with_first_particles(tuned)
        self.likelihood = tuned

    def _quieten(self, points: Array, power: float) -> None:
        """Double the particles while the tempered likelihood is too noisy; only once, short of the posterior."""
        self.noise = self.likelihood.noise(points)
        while power * self.noise > _WANTED_NOISE and (quieter := self.likelihood.quieter(points)):
            self.likelihood = quieter
            self.noise = self.likelihood.noise(points)
            if power < 1:
                break


def typical_point(points: Array, weights: Array) -> Array:
    """On a curved ridge the mean is no typical point, but the draw nearest to it is."""
    mean = points @ weights
    typical = points[:, weights > _TYPICAL_WEIGHT / len(weights)]
    sds = typical.std(axis=1).clip(1e-300)
    distances = (((typical.T - mean) / sds) ** 2).sum(axis=1)
    return typical[:, np.argmin(distances)]
