"""Reweighting a posterior's draws by the predictive density of the rows that have arrived since (Chopin 2002).

A draw's *gain* is the log of its likelihood and prior on all the rows, less that on the earlier rows. That is the new
rows' log predictive density, plus whatever they have changed in a mean, a start or a prior that is taken from the data.
So the answer is the posterior that a fresh run aims at.

A few rows' gain is a smooth function of the parameters. It is computed at some draws, and interpolated to the rest.
A polynomial can go wild at a few far draws, which would then rule an sd, so the most doubtful are computed too.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pis.core.types import Array, Dataset
from pis.core.weights import normalise
from pis.samplers.base import Context, Sampler
from pis.samplers.diagnostics import learnt_tail_warning
from pis.samplers.learning.family import Family
from pis.samplers.learning.parameter_target import typical_point
from pis.samplers.learning.updating.anchor import Anchor, Earlier, anchor_of
from pis.samplers.learning.updating.interpolation import Interpolation, Known, interpolated, standardised
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.choice import likelihood_of
from pis.samplers.static.importance import Posterior, weigh
from pis.samplers.static.rounds import Pool

_COUNTS = (100, 200, 400, 800)  # of draws whose gain is computed, until it can be interpolated
_MOST_PAIRS = 400  # where each takes two runs of a filter
# Times a parameter's usual size: a coordinate is its value below this, and its log above.
_KNEES = (1.0, 1 / 3)
_MOST_MISFIT = 0.03  # of a log-weight. It moves no probability by more than 0.015
# A particle filter's misfit is mostly its noise, which the fit averages out; a shape that large would win a higher degree.
_MOST_NOISY_MISFIT = 0.2
_MOST_ERROR = 0.012  # in sds, beside the 0.02 of a fresh run's draws
_CHECKED_A_ROUND = 20  # doubtful draws
_MOST_CHECKS = 6
_NOISES = 2  # misfits, by which a gain may be off in the usual way
_HARMLESS_CHANGE = 0.005  # of a variance, as a share, by a round's corrections
_LEAST_KEPT = 0.5  # of the ESS that the draws first had


class Update(NamedTuple):
    posterior: Posterior
    anchor: Anchor  # for the next one
    method: str  # in words


class Reweighting:
    """`before` is the likelihood of the anchor's rows, and `now` that of all."""

    def __init__(self, anchor: Anchor, before: Likelihood, now: Likelihood) -> None:
        self.anchor = anchor
        self.before = before
        self.now = now
        self.obstacle = ""  # why there was no update, in words
        self.has_exact_past = not before.is_noisy and anchor.log_likelihoods.size > 0

        # Light draws are favoured, since they lie in the tails. The order is Efraimidis and Spirakis's (2006).
        self.log_chances = np.log(anchor.weights) / 2
        keys = self.log_chances + now.context.rng.gumbel(size=len(anchor.weights))
        self.order = np.argsort(-keys)
        self.gains = np.empty(0)  # in the likelihood alone, of the first draws in that order
        self.computed: dict[int, float] = {}  # every gain so far, by its draw's place
        self.prior_gains = now.family.log_prior(anchor.points) - before.family.log_prior(anchor.points)

    def update(self) -> Update | None:
        """None if the learner must adapt again."""
        if not self.anchor.is_sound:
            self.obstacle = "the earlier draws had a warning"
            return None
        for count in _COUNTS:
            if count > _MOST_PAIRS and not self.has_exact_past:
                break
            self._compute_up_to(count)
            if not np.isfinite(self.gains).all():
                break
            fit = self._interpolation()
            posterior = self._posterior(fit.values, fit.error)
            if self._has_run_out(posterior):
                return None
            most_misfit = _MOST_NOISY_MISFIT if self.now.is_noisy else _MOST_MISFIT
            if fit.misfit > most_misfit or fit.error > _MOST_ERROR or (gains := self._checked(fit)) is None:
                continue
            posterior = self._posterior(gains, fit.error)
            if self._has_run_out(posterior):
                return None
            how = f"computed at {len(self.computed)} of them and interpolated to within {fit.misfit:.1g}"
            return Update(posterior, self.anchor, self._method(how))
        if self.has_exact_past:
            return self._at_every_draw()
        self.obstacle = "the new rows' density was too rough to reweight the earlier draws"
        return None

    def _compute_up_to(self, count: int) -> None:
        self.gains = self._gains_at(self.order[:count])

    def _gains_at(self, places: Array) -> Array:
        if new := [place for place in places.tolist() if place not in self.computed]:
            self.computed.update(zip(new, self._computed_at(new), strict=True))
        return np.array([self.computed[place] for place in places.tolist()])

    def _computed_at(self, places: list[int]) -> Array:
        points = self.anchor.points[:, places]
        if self.has_exact_past:
            return self.now.at(points, "Reweighting") - self.anchor.log_likelihoods[places]
        # With the same random numbers, the earlier rows' noise cancels.
        seeds = self.now.context.rng.integers(2**63, size=len(places)).tolist()
        return self.now.at_seeds(points, seeds) - self.before.at_seeds(points, seeds)

    def _checked(self, fit: Interpolation) -> Array | None:
        """The gains, with the most doubtful ones computed until that changes nothing. None if it goes on changing."""
        anchor = self.anchor
        values = np.nan_to_num(self.now.family.values(anchor.points))
        influences = 1 + (standardised(values, anchor.weights) ** 2).max(axis=0)  # on a variance
        gains = fit.values.copy()
        is_unchecked = np.ones(len(gains), bool)
        is_unchecked[self.order[: len(self.gains)]] = False
        for _ in range(_MOST_CHECKS):
            weights = self._weights(gains)
            doubts = np.maximum(weights, anchor.weights) * influences * fit.reaches * is_unchecked
            places = np.argsort(-doubts)[:_CHECKED_A_ROUND]
            gains[places] = self._gains_at(places)
            is_unchecked[places] = False
            if np.isnan(gains).any() or gains.max() == math.inf:
                return None
            changes = np.abs(self._weights(gains) - weights) - _NOISES * fit.misfit * weights
            if changes[places].clip(0) @ influences[places] < _HARMLESS_CHANGE:
                return gains
        return None

    def _weights(self, gains: Array) -> Array:
        weights, _, _ = normalise(np.log(self.anchor.weights) + self.prior_gains + gains)
        return weights

    def _interpolation(self) -> Interpolation:
        """A variance near zero acts through its value, and not through its log."""
        points = self.anchor.points
        values = np.nan_to_num(self.now.family.values(points))
        sizes = np.quantile(np.abs(values), 0.5, axis=1, weights=self.anchor.weights, method="inverted_cdf")
        relative = values / np.where(sizes > 0, sizes, 1.0)[:, None]
        systems = [points, *(np.nan_to_num(np.arcsinh(relative / knee)) for knee in _KNEES)]
        places = self.order[: len(self.gains)]
        log_weights = np.log(self.anchor.weights) + self.prior_gains - self.log_chances
        fit = interpolated(systems, self.anchor.weights, Known(places, self.gains, log_weights[places]))
        if self.now.is_noisy:  # the log of an unbiased ratio is too low by half its variance
            return fit._replace(values=fit.values + fit.misfit**2 / 2)
        fit.values[places] = self.gains
        return fit

    def _at_every_draw(self) -> Update | None:
        """The weights are then exact, and so become the next anchor."""
        self._compute_up_to(len(self.order))
        gains = self.gains[np.argsort(self.order)]
        if not np.isfinite(gains).any():
            self.obstacle = "no earlier draw can explain the new rows"
            return None
        posterior = self._posterior(gains, 0.0)
        if self._has_run_out(posterior):
            return None
        anchor = anchor_of(posterior, self.now, noise=0.0, is_sound=True, first_ess=self.anchor.first_ess)
        return Update(posterior, anchor, self._method("computed at each"))

    def _posterior(self, gains: Array, error: float) -> Posterior:
        anchor = self.anchor
        weighed = weigh(anchor.points.T, np.log(anchor.weights) + self.prior_gains + gains)
        assert weighed.log_evidence is not None
        log_ratio = weighed.log_evidence + math.log(len(gains))  # the earlier weights add up to one

        # Tempering's draws count as fewer than their weights say.
        worth = anchor.ess * (anchor.weights @ anchor.weights)
        ess = 1 / (1 / (worth * weighed.ess) + error**2)
        ratio_variance = ((weighed.weights - anchor.weights) ** 2).sum() / worth + error**2
        weighed.metrics["log_evidence_error"] = math.sqrt(anchor.log_evidence_error**2 + ratio_variance)
        weighed.metrics["stages"] = 0
        if anchor.log_likelihoods.size:
            weighed.extra["log_likelihood"] = anchor.log_likelihoods + gains
        return replace(weighed, ess=ess, log_evidence=anchor.log_evidence + log_ratio)

    def _has_run_out(self, posterior: Posterior) -> bool:
        draws = len(posterior.weights)
        if posterior.ess < _LEAST_KEPT * self.anchor.first_ess:
            self.obstacle = (
                f"the earlier draws' weights ran out (an ESS of {posterior.ess:.0f}, "
                f"from {self.anchor.first_ess:.0f})"
            )
        elif learnt_tail_warning(posterior.metrics["pareto_k"], posterior.ess, draws, ""):
            self.obstacle = "the earlier draws' weights became heavy-tailed"
        return bool(self.obstacle)

    def _method(self, how: str) -> str:
        rows = len(self.now.data.values) - len(self.before.data.values)
        return (
            f"{len(self.order)} earlier draws, reweighted by the log-density of {rows} further row(s), {how}"
        )


def reweighting_of(
    earlier: Earlier, family: Family[Any], sampler: Sampler[Any], data: Dataset, context: Context
) -> Reweighting:
    """Both likelihoods are tuned in the earlier posterior, and have the particles that it needed."""
    anchor = earlier.anchor
    if context.automatic:
        context = replace(context, particles=int(anchor.particles))
    centre = typical_point(anchor.points, anchor.weights)
    earlier_family = Family(earlier.model, earlier.priors, family.entries.covariances)
    now = likelihood_of(family, sampler, data, context).tuned_at(centre)
    before = likelihood_of(earlier_family, sampler, earlier.data, context).tuned_at(centre)
    return Reweighting(anchor, replace(before, asked=now.asked), now)


def pool_of(anchor: Anchor, log_priors: Array) -> Pool:
    """To fit a first proposal to."""
    heights = log_priors + anchor.log_likelihoods
    return Pool(anchor.points, log_priors, anchor.log_likelihoods, heights - np.log(anchor.weights))
