"""Sets a row's readings beside what the ensemble expected of them, one reading at a time."""

import math
from typing import NamedTuple

import numpy as np

from pis.contract.asking import observed_periods, offers
from pis.contract.model import Model
from pis.contract.protocols import GaussianObservation, ScoredByColumn, Sensed
from pis.contract.sensors import SensorLaw, sensor_law
from pis.contract.steps import at
from pis.core.summaries import by_variable, near
from pis.core.types import Array
from pis.machine.jit import lean_kernel
from pis.machine.vector_math import LOG_2PI, exp, log

# What readings look like to a filter that is losing the track: so many times as variable as it expects,
_LOST_VARIANCE = 2.0
_LOST_FAILURES = 0.2  # and, where sensors may fail, this share more of them seem to have
_LOST_WIDENING = 3.0  # or, where nothing but their likelihood is known, as if from an ensemble so much wider
_LEAST_SCORE = -50.0  # of a reading that no particle can explain


class Comparison(NamedTuple):
    """A number for each reading, which is zero where that is missing."""

    scores: Array  # its predictive log-density
    doubts: Array  # the log-odds that it gives for a lost track
    overlaps: Array  # the most that its doubt can be correlated with a neighbour's


class Expected(NamedTuple):
    """The ensemble's view of each reading."""

    departures: Array  # (columns, members), of the members' expected readings from their mean
    variances: Array  # of those
    innovations: Array  # the readings less that mean
    precisions: Array  # that the readings deserve, given that they may have failed


@lean_kernel
def centre(values: Array, means: Array, variances: Array) -> None:
    """Each row's moments."""
    count = values.shape[1]
    for i in range(len(values)):
        row = values[i]
        total = squares = 0.0
        for n in range(count):
            total += row[n]
        for n in range(count):
            squares += (row[n] - total / count) ** 2
        means[i] = total / count
        variances[i] = squares / (count - 1)


@lean_kernel
def _compare(y: Array, law: Array, means: Array, variances: Array, results: Array) -> None:
    """Fills the rows of a Comparison, and then the innovations and the precisions."""
    for j in range(len(y)):
        if math.isnan(y[j]):
            for row in range(len(results)):
                results[row, j] = 0.0
            continue
        noise = law[0, j] ** 2
        p_working = law[1, j]
        total = variances[j] + noise
        innovation = y[j] - means[j]
        misfit = innovation**2 / (2 * total)
        score = working = -0.5 * (LOG_2PI + log(total)) - misfit
        doubt = misfit * (1 - 1 / _LOST_VARIANCE) - 0.5 * math.log(_LOST_VARIANCE)
        chance = 1.0  # that it worked
        if p_working < 1.0:
            failed = -0.5 * (LOG_2PI + ((y[j] - law[2, j]) / law[3, j]) ** 2) - log(law[3, j])
            peak = max(working + max(doubt, 0.0), failed)
            if_failed = exp(failed - peak)
            if_working = p_working * exp(working - peak)
            density = if_working + (1 - p_working) * if_failed + 1e-300
            if_wider = p_working * exp(working + doubt - peak) + (1 - p_working) * if_failed
            chance = if_working / density
            score = peak + log(density)
            doubt = log(((1 - _LOST_FAILURES) * if_wider + _LOST_FAILURES * if_failed + 1e-300) / density)
        results[0, j] = score
        results[1, j] = doubt
        results[2, j] = (variances[j] / total) ** 2
        results[3, j] = innovation
        # That precision moves the mean as far as the exact update does: the usual way, times the chance.
        results[4, j] = chance / (noise + (1 - chance) * variances[j])


@lean_kernel
def _score_members(y: Array, law: Array, expected: Array, scores: Array) -> None:
    """Each member's log-likelihood of each reading, but for a constant."""
    for j in range(len(y)):
        row = scores[j]
        values = expected[j]
        reading = y[j]
        curvature = 0.5 / law[0, j] ** 2
        if math.isnan(reading) or law[1, j] == 0.0:
            for n in range(len(row)):
                row[n] = 0.0
            continue
        for n in range(len(row)):
            row[n] = -curvature * (reading - values[n]) ** 2
        if law[1, j] < 1.0:
            odds = (1 - law[1, j]) / law[1, j] * law[0, j] / law[3, j]
            failed = log(odds) - 0.5 * ((reading - law[2, j]) / law[3, j]) ** 2
            for n in range(len(row)):
                larger = row[n] if row[n] > failed else failed
                row[n] = larger + log(1.0 + exp(-abs(row[n] - failed)))


def has_correlated_noise(model: Model) -> bool:
    if offers(model, Sensed) or not offers(model, GaussianObservation):
        return False
    cov = model.observation_cov
    return bool(np.count_nonzero(cov) > np.count_nonzero(np.einsum("...ii->...i", cov)))


class GaussianReadings:
    """Of a model whose readings are their mean plus Gaussian noise, unless they fail."""

    def __init__(self, model: Sensed | GaussianObservation, columns: int) -> None:
        self.model = model
        self.periods = observed_periods(model)
        self.cov: Array | None = None
        self.is_correlated = False
        if offers(model, Sensed):
            self.law = np.array(sensor_law(model, columns))
        else:
            self.law = np.array(SensorLaw.never_failing(np.ones(columns)))
            self.cov = model.observation_cov
            self.is_correlated = has_correlated_noise(model)
        self.may_fail = bool(SensorLaw(*self.law).p_working.min() < 1)

    def of_members(self, y: Array, state: Array, t: int) -> tuple[Array, Array]:
        """The readings, and each member's expected ones (columns, members), in terms whose noises are independent."""
        expected = self.model.observation_mean(state.T, t)
        if self.periods is not None:
            expected = near(expected, expected[0], self.periods)
            y = near(y, expected[0], self.periods)
        expected = by_variable(expected)
        if self.is_correlated:
            return self._whitened(y, expected, t)
        if self.cov is not None:
            self.law[0] = np.sqrt(at(self.cov, t).diagonal())
        return y, expected

    def _whitened(self, y: Array, expected: Array, t: int) -> tuple[Array, Array]:
        assert self.cov is not None
        seen = np.flatnonzero(~np.isnan(y))
        root = np.linalg.cholesky(at(self.cov, t)[np.ix_(seen, seen)])
        both = np.column_stack([y, expected])
        both[seen] = np.linalg.solve(root, both[seen])
        return both[:, 0].copy(), both[:, 1:].copy()

    def compare(self, y: Array, expected: Array) -> tuple[Comparison, Expected]:
        means, variances = np.empty((2, len(y)))
        centre(expected, means, variances)
        scores, doubts, overlaps, innovations, precisions = self._against(y, means, variances)
        departures = expected - means[:, None]
        return Comparison(scores, doubts, overlaps), Expected(departures, variances, innovations, precisions)

    def _against(self, y: Array, means: Array, variances: Array) -> Array:
        results = np.empty((5, len(y)))
        _compare(y, self.law, means, variances, results)
        return results

    def reconsidered(self, y: Array, before: Expected, after: Array) -> Expected:
        """With each reading judged against all the others too. `after` is what the updated members expect, from
        which the reading's own part is divided out, as in expectation propagation (Minka 2001)."""
        means, variances = np.empty((2, len(y)))
        centre(after, means, variances)
        least_share = variances / np.maximum(before.variances, np.finfo(float).tiny)
        share_of_others = np.maximum(1 - before.precisions * variances, least_share) + np.finfo(float).eps
        others_means = y - (y - means) / share_of_others
        *_, precisions = self._against(y, others_means, variances / share_of_others)
        return before._replace(precisions=precisions)

    def most_change(self, precisions: Array, others: Array) -> float:
        """As a share of a working sensor's precision."""
        return float((np.abs(precisions - others) * self.law[0] ** 2).max())

    def scored(self, y: Array, state: Array, t: int) -> tuple[Comparison, Array]:
        """Also each member's log-likelihood of each reading (columns, members)."""
        y, expected = self.of_members(y, state, t)
        scores = np.empty_like(expected)
        _score_members(y, self.law, expected, scores)
        return self.compare(y, expected)[0], scores


class ScoredReadings:
    """Of a model that gives each reading's log-likelihood, whatever its law."""

    def __init__(self, model: ScoredByColumn) -> None:
        self.model = model

    def _scores(self, y: Array, state: Array, t: int) -> Array:
        return np.where(
            np.isnan(y)[:, None], 0.0, by_variable(self.model.log_likelihood_by_column(y, state.T, t))
        )

    def scored(self, y: Array, state: Array, t: int) -> tuple[Comparison, Array]:
        scores = self._scores(y, state, t)
        mean = state.mean(axis=1, keepdims=True)
        if_wider, _ = _averaged(self._scores(y, mean + _LOST_WIDENING * (state - mean), t))
        predictive, evenness = _averaged(scores)
        doubts = np.where(predictive > _LEAST_SCORE, if_wider - predictive, -_LEAST_SCORE)
        return Comparison(predictive, doubts, 1 - evenness), scores


def _averaged(scores: Array) -> tuple[Array, Array]:
    """For each reading, the log of the members' mean likelihood, and their ESS as a share of them."""
    bounded = np.maximum(scores, _LEAST_SCORE)
    peaks = bounded.max(axis=1)
    likelihoods = np.exp(bounded - peaks[:, None])
    means = likelihoods.mean(axis=1)
    return peaks + np.log(means), means**2 / (likelihoods**2).mean(axis=1)
