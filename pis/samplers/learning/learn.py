"""Parameters as a static problem whose likelihood is a filter's evidence (IS^2: Tran, Scharth, Pitt and Kohn 2014)."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from pis.contract.model import Model
from pis.contract.targets import Target
from pis.core.resampling import draw_ancestors
from pis.core.settings import Count
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.samplers.base import Context, Sampler
from pis.samplers.diagnostics import tail_warning
from pis.samplers.learning.learner import LikelihoodLearner, Likelihoods, mixed_states, name_of
from pis.samplers.learning.tables import BAND, add_parameters, arviz_file, parameter_table, steady_moments
from pis.samplers.learning.walls import wall_warning_of_draws
from pis.samplers.static.importance import Posterior
from pis.samplers.static.mixture_pmc import Adaptation
from pis.samplers.static.tempered import Tempered
from pis.samplers.twisted.sampler import Twisted

_WANTED_ESS, _LEAST_ESS = 2500, 200
_MOST_DRAWS, _MOST_PARTICLES = 8000, 8192
_NOISE_POINTS = 6
_WANTED_NOISE = 0.8  # of the log-likelihood. Less would cost more in particles than it saves in draws


class ParameterTarget(Target):
    def __init__(self, likelihoods: Likelihoods, wanted: Sampler[Any]) -> None:
        self.likelihoods, self.wanted, self.family = likelihoods, wanted, likelihoods.family
        self.size, self.tuned_at, self.noise = len(self.family.start), 0.0, 0.0
        self._size_for(None)

    def _size_for(self, before: Sampler[Any] | None) -> None:
        found = self.likelihoods
        if found.context.automatic and type(found.inner) is not type(before):
            found.context = replace(found.context, particles=16 if isinstance(found.inner, Twisted) else 128)

    def sample_base(self, n: int, rng: Rng) -> Array:
        return self.family.draw(n, rng).T

    def log_base_ratio(self, points: Array) -> Array:
        return self.family.log_draw_ratio(points.T)

    def log_prior(self, points: Array) -> Array:
        return np.nan_to_num(self.family.log_prior(points.T), nan=-np.inf, neginf=-np.inf)

    def log_likelihood(self, points: Array) -> Array:
        return self.likelihoods(points.T, self.stage)

    def tune(self, points: Array, weights: Array, power: float) -> None:
        """Choose the filter anew, and double its particles until the tempered likelihood is quiet enough."""
        found = self.likelihoods
        if not found.inner.uses_particles or (power == self.tuned_at == 1) or power < 0.02:
            return
        chosen = points[:, draw_ancestors(weights, found.context.rng, _NOISE_POINTS)]
        if power == 1 or power > 3 * self.tuned_at:
            before, centre = found.inner, (points @ weights)[:, None]
            # On a curved ridge the mean is no typical point, but the draw nearest to it is.
            typical = points[:, weights > 0.1 / len(weights)]
            found.prepare(
                self.wanted,
                typical[
                    :, np.argmin((((typical - centre).T / typical.std(axis=1).clip(1e-300)) ** 2).sum(axis=1))
                ],
            )
            self._size_for(before)
            self.tuned_at = power
        found.follow(points[:, draw_ancestors(weights, found.context.rng, 6 * self.size + 6)])
        self.noise = found.noise(chosen)
        while (
            found.context.automatic
            and power * self.noise > _WANTED_NOISE
            and found.context.particles < _MOST_PARTICLES
        ):
            found.context = replace(found.context, particles=2 * found.context.particles)
            self.noise = found.noise(chosen)
            if power < 1:
                break


def effective_draws(values: Array, weights: Array) -> Array:
    """For each row of values: the independent draws that would place its normal scores' mean as precisely.

    Ranks serve where the values have heavy tails, as in the bulk ESS of Markov chains. It is never put above the
    weights' own.
    """
    from scipy.special import ndtri

    order = np.argsort(values, axis=1)
    ordered = weights[order]
    squares = ndtri((np.cumsum(ordered, axis=1) - ordered / 2).clip(1e-12, 1 - 1e-12)) ** 2
    return np.minimum(
        (ordered * squares).sum(axis=1) / ((ordered**2 * squares).sum(axis=1) + 1e-300),
        1 / (weights @ weights),
    )


class Learn(LikelihoodLearner):
    draws: Count | None

    chooses_particles: ClassVar[bool] = True

    def _posterior(self, target: ParameterTarget, context: Context) -> tuple[Posterior, str]:
        size = target.size
        count = max(300, 60 * size) if target.likelihoods.inner.uses_particles else max(400, 100 * size)
        adaptation = Adaptation(target, count, max(count / 6, size * (size + 3) / 2), context.rng)
        if efficiency := adaptation.settle():
            needed = _WANTED_ESS / max(efficiency, 0.01)
            needed = max(needed - count * len(adaptation.fine), needed / 2)
            draws = self.draws or min(_MOST_DRAWS, 100 * math.ceil(needed / 100))
            found = adaptation.answer(draws, efficiency, recycle=not self.draws)
            if found.ess > min(_LEAST_ESS, draws / 20):
                found.warnings.add(
                    tail_warning(
                        found.metrics["pareto_k"],
                        found.ess / 10,
                        draws,  # a noisy likelihood hides more of the tail
                        "Raise sampler.draws, or narrow the priors.",
                    )
                )
                return found, f"mixture PMC, with {draws} draws after {found.metrics['stages']} rounds"
        target.stage = "Tempering"
        found = Tempered(ess_share=0.5, moves=12 + 6 * size).sample(
            target, replace(context, particles=self.draws or 500)
        )
        found.tables.pop("weights", None)
        return found, "tempering, since no mixture fitted the posterior"

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        target = ParameterTarget(self.likelihoods(model, data, context), self.inner)
        found, method = self._posterior(target, context)
        family, likelihoods, kept = target.family, target.likelihoods, found.weights > 0
        u, weights = found.x[kept].T, found.weights[kept]
        values, estimate = family.values(u), mixed_states(likelihoods, u, weights)
        mean, sd, tail_notes = steady_moments(family.names, values, weights)
        band = np.quantile(values, BAND, axis=1, weights=weights, method="inverted_cdf").T
        ess = np.minimum(effective_draws(values, weights), found.ess)
        estimate.log_evidence, estimate.metrics = (
            found.log_evidence,
            {"ess": ess.min(), **found.metrics, "likelihood_calls": likelihoods.calls},
        )
        if likelihoods.inner.uses_particles:
            estimate.metrics |= {
                "particles": likelihoods.context.particles,
                "log_likelihood_sd": target.noise,
            }
        add_parameters(estimate, parameter_table(family.names, mean, sd, band, ess))
        estimate.warnings.add(*found.warnings, wall_warning_of_draws(family, u, weights))
        estimate.notes += [f"Likelihood: {name_of(likelihoods)}. Method: {method}.", *tail_notes]
        if family.improper.any():
            keys = ", ".join(key for key, spec in self.priors.items() if str(spec[0]).startswith("flat"))
            estimate.notes.append(
                f"The prior of {keys} is improper, so log_evidence has an arbitrary constant and cannot compare models."
            )
        if context.detailed:
            columns = dict(zip(family.names, values, strict=True)) | {"weight": weights}
            columns |= {name: found.extra[name][kept] for name in found.extra.keys() & {"log_likelihood"}}
            equal = values[
                :,
                None,
                context.summary_rng.permutation(
                    draw_ancestors(weights, context.summary_rng, math.ceil(ess.min()))
                ),
            ]
            estimate.tables |= found.tables | {
                "draws": columns,
                "draws.json": arviz_file(family.names, equal),
            }
        return estimate
