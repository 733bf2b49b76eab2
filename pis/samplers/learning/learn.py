"""The posterior of a model's parameters, by importance sampling with a filter's evidence as their likelihood.

That is IS^2 (Tran, Scharth, Pitt and Kohn 2014). Mixture PMC finds the proposal, and tempering takes over where no
mixture fits. A second search then looks for mass that the draws have missed, which the mixture takes in.

Given an earlier run's draws, it reweights those instead, and adapts again only if their weights run out (updating/).
"""

import math
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from pis.contract.model import Model
from pis.core.errors import NumericalError
from pis.core.findings import Finding
from pis.core.resampling import draw_ancestors, one_point_a_stratum
from pis.core.settings import Count
from pis.core.types import Array, Dataset, Estimate, Rng, Table
from pis.core.weights import exponentiate
from pis.machine.aside import Wanted
from pis.samplers.base import Context
from pis.samplers.diagnostics import learnt_tail_warning, tail_shape
from pis.samplers.learning.learner import Fitted, LikelihoodLearner
from pis.samplers.learning.modes import modes_warning
from pis.samplers.learning.moments import Moments, steady_moments
from pis.samplers.learning.parameter_target import CLOSING_CALLS, ParameterTarget
from pis.samplers.learning.propriety import check_posterior_exists
from pis.samplers.learning.resolution import resolution_warning
from pis.samplers.learning.second_look.known import known_from_adaptation, known_from_answer, known_from_draws
from pis.samplers.learning.second_look.necks import neck_warning
from pis.samplers.learning.second_look.search import SecondLook
from pis.samplers.learning.states import states_over_draws
from pis.samplers.learning.tables import BAND, add_parameters, arviz_file, parameter_table
from pis.samplers.learning.updating import anchor as anchors
from pis.samplers.learning.updating.anchor import Anchor, anchor_of
from pis.samplers.learning.updating.reweighting import pool_of, reweighting_of
from pis.samplers.learning.walls import wall_warning_of_draws
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.static.importance import Posterior
from pis.samplers.static.mixture_pmc import Adaptation
from pis.samplers.static.tempered import Tempered

_WANTED_ESS = 2500  # places a mean to a fiftieth of its sd
_MOST_DRAWS = 8000
_LEAST_EFFICIENCY = 0.01  # that is planned for
_KEPT_SHARE = 1 / 6  # of a round's draws, which each step of tempering leaves effective
# A mixture has failed if its ESS is below both of these.
_LEAST_ESS = 200
_LEAST_ESS_SHARE = 0.05
_TEMPERED_DRAWS = 500
_MOST_TEMPERED_STAGES = 40  # enough to narrow a prior some 1e12 times


class _Answer(NamedTuple):
    posterior: Posterior
    method: str  # in words
    look: SecondLook


class _Result(NamedTuple):
    answer: _Answer
    likelihood: Likelihood
    noise: float  # of the log-likelihood
    anchor: Anchor | None  # for a later update


class Learn(LikelihoodLearner):
    draws: Count | None

    chooses_particles: ClassVar[bool] = True

    def later_kernels(self, model: Model) -> list[Wanted]:
        of_likelihood = self.inner.later_kernels(model) if self.inner else []
        return [Wanted(exponentiate), Wanted(one_point_a_stratum), Wanted(tail_shape), *of_likelihood]

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        # Replications that shared the earlier draws would agree too well, so the later ones adapt.
        if self.earlier and context.detailed:
            result = self._updated(model, data, context)
        else:
            result = self._adapted(self.starting_likelihood(model, data, context), context.detailed)
        estimate = self._reported(result, context).estimate
        if result.anchor:
            estimate.tables[anchors.FILE_NAME] = result.anchor.arrays()
        return estimate

    def fit(self, likelihood: Likelihood) -> Fitted:
        return self._reported(self._adapted(likelihood, is_anchored=False), likelihood.context)

    def _reported(self, result: _Result, context: Context) -> Fitted:
        posterior, method, look = result.answer
        likelihood = result.likelihood
        family = likelihood.family

        has_weight = posterior.weights > 0
        points = posterior.x[has_weight].T
        weights = posterior.weights[has_weight]
        values = family.values(points)
        moments = steady_moments(family.names, values, weights)
        table = posterior_table(family.names, values, weights, moments, posterior.ess)
        least_ess = table["ess"].min()

        estimate = states_over_draws(likelihood, points, weights)
        estimate.log_evidence = posterior.log_evidence
        estimate.metrics = {"ess": least_ess, **posterior.metrics, **_likelihood_metrics(result)}
        add_parameters(estimate, table)
        estimate.warnings.add(*posterior.warnings, wall_warning_of_draws(family, points, weights))
        estimate.warnings.add(look.warning(), modes_warning(family.names, values, weights, least_ess))
        middle = np.quantile(points, 0.5, axis=1, weights=weights, method="inverted_cdf")
        estimate.warnings.add(moments.warning, resolution_warning(family, middle, table))
        if "funnel" not in estimate.warnings:
            estimate.agreements += look.agreements()
        estimate.notes += [f"Likelihood: {likelihood.description}. Method: {method}.", *moments.notes]
        if family.improper.any():
            estimate.notes.append(self.improper_note())
        if context.detailed:
            draws = dict(zip(family.names, values, strict=True)) | {"weight": weights}
            if "log_likelihood" in posterior.extra:
                draws["log_likelihood"] = posterior.extra["log_likelihood"][has_weight]
            chain = as_one_chain(values, weights, least_ess, context.summary_rng)
            estimate.tables |= posterior.tables
            estimate.tables |= {"draws": draws, "draws.json": arviz_file(family.names, chain)}
        return Fitted(estimate, likelihood, points, weights)

    def _adapted(self, likelihood: Likelihood, is_anchored: bool) -> _Result:
        """An anchor lets a later run update this one."""
        context = likelihood.context
        with context.scheduler.bar(2 * CLOSING_CALLS, "likelihood", "Learning") as bar:
            target = ParameterTarget(likelihood, bar)
            answer = self._by_mixture(target, context) or self._by_tempering(target, context)
        posterior = answer.posterior
        anchor = None
        if is_anchored:
            is_sound = not posterior.warnings and not answer.look.warning()
            anchor = anchor_of(posterior, target.likelihood, target.noise, is_sound, posterior.ess)
        return _Result(answer, target.likelihood, target.noise, anchor)

    def _updated(self, model: Model, data: Dataset, context: Context) -> _Result:
        reweighting = reweighting_of(self.earlier, self.family(model), self.inner, data, context)
        if update := reweighting.update():
            answer = _Answer(update.posterior, update.method, SecondLook())
            return _Result(answer, reweighting.now, update.anchor.noise, update.anchor)
        result = self._adapted(self.starting_likelihood(model, data, context), is_anchored=True)
        result.likelihood.asked.points += reweighting.now.asked.points
        method = f"{result.answer.method}, since {reweighting.obstacle}"
        return result._replace(answer=result.answer._replace(method=method))

    def _by_mixture(self, target: ParameterTarget, context: Context) -> _Answer | None:
        """None if no mixture fits."""
        round_draws = _draws_a_round(target)
        gaussian_numbers = target.size * (target.size + 3) / 2  # in a mean and a covariance
        least_ess = max(_KEPT_SHARE * round_draws, gaussian_numbers)
        adaptation = Adaptation(target, round_draws, least_ess, context.rng)
        if self.earlier:
            _start_near(self.earlier.anchor, adaptation, target)
        look = SecondLook()
        efficiency, doubt = _settle_and_look_again(adaptation, target, look)
        if not efficiency:
            _refuse_if_improper(doubt)
            return None
        draws = self.draws or _last_draws(efficiency, recycled=sum(drawn.count for drawn in adaptation.fine))
        posterior = adaptation.answer(draws, efficiency, recycle=not self.draws)
        if not posterior.ess > min(_LEAST_ESS, _LEAST_ESS_SHARE * draws):
            _refuse_if_improper(doubt)
            return None
        way_out = "Raise sampler.draws, or narrow the priors."
        posterior.warnings.add(
            learnt_tail_warning(posterior.metrics["pareto_k"], posterior.ess, draws, way_out)
        )
        known = known_from_answer(target.likelihood, posterior, adaptation.mixture)
        posterior.warnings.add(doubt, neck_warning(target.likelihood, known))
        method = f"mixture PMC, with {draws} draws after {posterior.metrics['stages']} rounds"
        return _Answer(posterior, method, look)

    def _by_tempering(self, target: ParameterTarget, context: Context) -> _Answer:
        target.stage = "Tempering"
        moves = 6 * (target.size + 2)  # a random walk needs more steps in more dimensions
        draws = self.draws or _TEMPERED_DRAWS
        target.most_calls = target.likelihood.asked.points + _MOST_TEMPERED_STAGES * moves * draws
        posterior = Tempered(ess_share=0.5, moves=moves).sample(target, replace(context, particles=draws))
        posterior.tables.pop("weights", None)
        known = known_from_draws(target.likelihood, posterior)
        posterior.warnings.add(check_posterior_exists(target.likelihood, known.top, is_top=True))
        look = SecondLook()
        look.without_adding(target.likelihood, known)
        posterior.warnings.add(neck_warning(target.likelihood, known))
        return _Answer(posterior, "tempering, since no mixture fitted the posterior", look)

    def improper_note(self) -> str:
        keys = ", ".join(key for key, spec in self.priors.items() if str(spec[0]).startswith("flat"))
        return f"The prior of {keys} is improper, so log_evidence has an arbitrary constant and cannot compare models."


def _start_near(anchor: Anchor, adaptation: Adaptation, target: ParameterTarget) -> None:
    if not anchor.is_sound or not anchor.log_likelihoods.size:
        return
    target.tune(anchor.points, anchor.weights, power=1.0)
    target.expect_a_move()
    adaptation.start_near(pool_of(anchor, target.family.log_prior(anchor.points)))


def _settle_and_look_again(
    adaptation: Adaptation, target: ParameterTarget, look: SecondLook
) -> tuple[float, Finding | None]:
    """The efficiency to expect, and any doubt that there is a posterior. A peak may also rescue a stalled fit."""
    efficiency = adaptation.settle()
    known = known_from_adaptation(adaptation)
    doubt = check_posterior_exists(target.likelihood, known.top, is_top=efficiency > 0)
    while not look.is_done:
        before = known.log_evidence
        if peaks := look.missed_peaks(target.likelihood, known):
            highest = max(peaks, key=lambda peak: peak.height)
            if highest.height > known.heights.max():
                doubt = check_posterior_exists(target.likelihood, highest.u, is_top=True)
                target.expect_a_move()
            efficiency = adaptation.add_modes([(peak.u, peak.widths) for peak in peaks])
            known = known_from_adaptation(adaptation)
        look.record(known.log_evidence - before)
    return efficiency, doubt


def _refuse_if_improper(doubt: Finding | None) -> None:
    """Where that is why no mixture fits, tempering is no remedy."""
    if doubt:
        raise NumericalError(doubt.text)


def _draws_a_round(target: ParameterTarget) -> int:
    """Enough to fit a mixture; fewer where each draw costs a particle filter."""
    if target.likelihood.is_noisy:
        return max(300, 60 * target.size)
    return max(400, 100 * target.size)


def _last_draws(efficiency: float, recycled: int) -> int:
    """In whole hundreds. Earlier rounds may supply half at most, since the evidence rests on the last alone."""
    wanted = _WANTED_ESS / max(efficiency, _LEAST_EFFICIENCY)
    needed = max(wanted - recycled, wanted / 2)
    return min(_MOST_DRAWS, 100 * math.ceil(needed / 100))


def _likelihood_metrics(result: _Result) -> dict[str, float]:
    likelihood = result.likelihood
    metrics: dict[str, float] = {"likelihood_calls": likelihood.asked.points}
    if likelihood.is_noisy:
        metrics |= {"particles": likelihood.particles, "log_likelihood_sd": result.noise}
    return metrics


def posterior_table(
    names: list[str], values: Array, weights: Array, moments: Moments, most_ess: float
) -> Table:
    band = np.quantile(values, BAND, axis=1, weights=weights, method="inverted_cdf").T
    ess = np.minimum(effective_draws(values, weights), most_ess)
    return parameter_table(names, moments.mean, moments.sd, band, ess)


def effective_draws(values: Array, weights: Array) -> Array:
    """For each row of values: the independent draws that would place its normal scores' mean as precisely.

    Ranks serve where the values have heavy tails, as in the bulk ESS of Markov chains. It is never put above the
    weights' own.
    """
    from scipy.special import ndtri

    ordered_weights = weights[np.argsort(values, axis=1)]
    ranks = np.cumsum(ordered_weights, axis=1) - ordered_weights / 2
    squared_scores = ndtri(ranks.clip(1e-12, 1 - 1e-12)) ** 2
    variance = (ordered_weights * squared_scores).sum(axis=1)
    variance_of_mean = (ordered_weights**2 * squared_scores).sum(axis=1)
    return np.minimum(variance / (variance_of_mean + 1e-300), 1 / (weights @ weights))


def as_one_chain(values: Array, weights: Array, ess: float, rng: Rng) -> Array:
    """Draws of equal weight in random order, as (parameters, 1, that many)."""
    return values[:, None, rng.permutation(draw_ancestors(weights, rng, math.ceil(ess)))]
