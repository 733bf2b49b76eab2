"""Maximum likelihood over the keys in model.priors, of which only the ranges count."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from pis.contract.asking import offers
from pis.contract.model import Model
from pis.contract.protocols import PointEstimator, StateSpace
from pis.core.differences import jacobian
from pis.core.errors import NumericalError, PisError
from pis.core.findings import About, Finding, Gravity
from pis.core.resampling import NEVER
from pis.core.settings import Count, suggest
from pis.core.types import Array, Dataset, Estimate
from pis.core.weights import normalise
from pis.samplers.base import Context, Sampler
from pis.samplers.learning.carried import CarryingProposal
from pis.samplers.learning.family import Family
from pis.samplers.learning.iterated import iterated_filter
from pis.samplers.learning.learner import LikelihoodLearner, Likelihoods, name_of
from pis.samplers.learning.profiles import interval, profile
from pis.samplers.learning.search import Peak, climb, curvature, polish, restricted
from pis.samplers.learning.tables import add_parameters, parameter_table
from pis.samplers.learning.walls import wall_warning
from pis.samplers.static.importance import StaticSampler
from pis.samplers.static.point import PointEstimate
from pis.samplers.twisted.sampler import Twisted

_CANDIDATES, _REPEATS = 100, 10
_PASSES, _PROFILE_PASSES = 30, 6
_SMOOTH_PARTICLES, _NOISY_PARTICLES = 200, 1000
_Z = 1.645
_RIDGE = 30  # the condition number of the estimates' correlations


class _Search:
    def __init__(self, likelihoods: Likelihoods) -> None:
        self.likelihoods, self.family, self.rng = likelihoods, likelihoods.family, likelihoods.context.rng
        unbounded = np.array([math.isinf(prior.low) for prior in self.family.priors])
        self.reach = np.where(
            unbounded,
            np.minimum(self.family.draw(200, self.rng).std(axis=1), np.maximum(np.abs(self.family.start), 1)),
            1.0,
        )

    def valued(self, u: Array) -> Peak:
        """The log of the mean of fresh estimates."""
        count = _REPEATS if self.likelihoods.inner.uses_particles else 1
        scores = self.likelihoods(np.repeat(u[:, None], count, axis=1), "Evaluating")
        if not (scores > -np.inf).any():
            return Peak(u, -math.inf)
        weights, log_mean, _ = normalise(scores)
        return Peak(u, log_mean, math.sqrt(count * weights.var(ddof=1)) if count > 1 else 0.0)

    def starts(self, count: int) -> list[Array]:
        """The configured one, and the best of some draws."""
        points = self.family.draw(_CANDIDATES, self.rng)
        return [
            self.family.start,
            *points.T[np.argsort(-self.likelihoods(points, "Choosing starts"))[: count - 1]],
        ]

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        raise NotImplementedError

    def settle(self, best: Peak) -> tuple[Peak, Array]:
        """The maximum and its covariance."""
        raise NotImplementedError

    def holding(self, k: int, u: Array) -> Peak:
        raise NotImplementedError


class _Smooth(_Search):
    """The likelihood is exact, or made smooth by common random numbers and no resampling."""

    words = "an optimiser"

    @property
    def surface(self) -> Callable[[Array], Array]:
        found = self.likelihoods
        inner = (
            found.inner.model_copy(update={"tolerance": 1e-4})
            if isinstance(found.inner, Twisted)
            else found.inner
        )
        return partial(replace(found, inner=inner, context=replace(found.context, policy=NEVER)), seed=0)

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        return [self.valued(climb(self.surface, start, self.reach).u) for start in starts]

    def settle(self, best: Peak) -> tuple[Peak, Array]:
        u = climb(self.surface, best.u, self.reach).u
        matrix = curvature(self.surface, u, self.reach)
        # A coordinate that has run to its edge is flat, and would spoil the others' errors.
        inner = np.flatnonzero(np.nan_to_num(np.diag(matrix), posinf=0) * self.reach**2 > 1e-3)
        cov, part = (
            np.diag(np.full(len(u), 1e12)),
            np.nan_to_num(matrix[np.ix_(inner, inner)], posinf=0, neginf=0),
        )
        scales = np.sqrt(np.diag(part))
        values, vectors = np.linalg.eigh(part / np.outer(scales, scales))
        cov[np.ix_(inner, inner)] = (
            (vectors / np.where(values > 1e-4, values, 1e-12)) @ vectors.T / np.outer(scales, scales)
        )
        return self.valued(u), cov

    def holding(self, k: int, u: Array) -> Peak:
        free, u = np.arange(len(u)) != k, u.copy()
        u[free] = climb(restricted(self.surface, u, free), u[free], self.reach[free]).u
        return self.valued(u)


class _Noisy(_Search):
    """Iterated filtering where particles can carry parameters, then quadratics fitted to the noisy likelihood."""

    def __init__(self, likelihoods: Likelihoods) -> None:
        super().__init__(likelihoods)
        family, data = cast(Family[StateSpace], self.family), likelihoods.data
        self.iterates = (
            offers(family.model, StateSpace) and CarryingProposal(family, data, self.rng).build is not None
        )
        self.words = "iterated filtering" if self.iterates else "quadratics fitted to the noisy likelihood"

    def _iterated(self, starts: list[Array], reach: Array, passes: int) -> list[Array]:
        found, context = self.likelihoods, self.likelihoods.context
        tasks = [
            (found.family, found.data, context.bare(), u, reach, passes, self.rng.integers(2**63))
            for u in starts
        ]
        ends = []
        with context.parts.bar(len(tasks), "start", "Iterated filtering") as bar:
            for u in context.parts.map(iterated_filter, tasks):
                ends.append(u)
                bar.update()
        return ends

    def from_starts(self, starts: list[Array]) -> list[Peak]:
        if self.iterates:
            return list(map(self.valued, self._iterated(starts, self.reach, _PASSES)))
        return [
            self.valued(polish(self.likelihoods, u, np.diag(0.3 * self.reach), 5, self.rng)[0])
            for u in starts[:2]
        ]

    def settle(self, best: Peak) -> tuple[Peak, Array]:
        u, self.spread = polish(self.likelihoods, best.u, np.diag(0.1 * self.reach), 5, self.rng)
        best, cov = (
            max(self.valued(u), self.valued(best.u), key=lambda peak: peak.value),
            self.spread @ self.spread.T,
        )
        k = int(np.argmax(np.diag(cov) / self.reach**2))
        if len(u) > 1 and np.linalg.cond(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))) > _RIDGE:
            # No quadratic follows a curved ridge, so walk along it.
            step = min(0.5 * math.sqrt(cov[k, k]), 0.4 * self.reach[k])
            best = max(profile(best, k, step, partial(self.holding, k), 0.1), key=lambda peak: peak.value)
        return self.valued(best.u), cov  # afresh, since being chosen flatters an estimate

    def holding(self, k: int, u: Array) -> Peak:
        free, u = np.arange(len(u)) != k, u.copy()
        precision = np.linalg.inv(self.spread @ self.spread.T)[np.ix_(free, free)]
        if self.iterates and free.any():
            (u,) = self._iterated([u], 0.5 * self.reach * free, _PROFILE_PASSES)
        spread = np.linalg.cholesky(np.linalg.inv(precision))
        u[free] = polish(
            restricted(self.likelihoods, u, free), u[free], spread, 1 if self.iterates else 2, self.rng
        )[0]
        return self.valued(u)


def _coordinate(family: Family[Model], name: str) -> int:
    moves = (
        family.values(family.start[:, None] + np.eye(len(family.start)))
        != family.values(family.start)[:, None]
    )
    if name not in family.names or moves[family.names.index(name)].sum() != 1:
        single = [each for each, row in zip(family.names, moves, strict=True) if row.sum() == 1]
        raise PisError(
            f"sampler.profile names {name}, which has no prior of its own. {suggest(name, single, 'Parameters')}"
        )
    return int(moves[family.names.index(name)].argmax())


def _wald(family: Family[Model], u: Array, cov: Array) -> tuple[Array, Array]:
    """Standard errors by the delta method, and 90% intervals that are symmetric in the free coordinates."""
    slopes = jacobian(lambda points: family.values(points.T).T, u[None])[0]
    sd = np.sqrt(np.einsum("ni,ij,nj->n", slopes, cov, slopes))
    moves = _Z * cov @ slopes.T / (sd + 1e-300)
    band = np.sort([np.diag(family.values(u[:, None] + sign * moves)) for sign in (-1, 1)], axis=0).T
    unknown = (slopes != 0) @ (np.diag(cov) > 1e6 * (1 + u**2))
    return np.where(unknown, np.nan, sd), np.where(unknown[:, None], np.nan, band)


class MaximumLikelihood(LikelihoodLearner):
    method: str  # for a model that has estimators of its own
    starts: Count
    profile: list[str]

    chooses_particles: ClassVar[bool] = True

    def objection(self, model: Model) -> str | None:
        return None if offers(model, PointEstimator) else super().objection(model)

    def fitted_to(self, model: Model) -> Sampler[Any]:
        if offers(model, PointEstimator) and self.profile:
            raise PisError(
                "This model has no keys to profile. Leave out sampler.profile, or use sampler=tempered."
            )
        return PointEstimate(method=self.method) if offers(model, PointEstimator) else self

    def idle_options(self, model: Model, context: Context) -> dict[str, str]:
        reason = "this model has no estimators of its own to choose from"
        return super().idle_options(model, context) | {"sampler.method": reason}

    def sizes(self, model: Model) -> dict[str, Any]:
        return {"particles": "auto", "replications": 1}

    def check(self, model: Model, context: Context) -> None:
        family = self.family(model)
        for name in self.profile:
            _coordinate(family, name)

    def _search(self, likelihoods: Likelihoods) -> _Smooth | _Noisy:
        smooth = (
            isinstance(likelihoods.inner, Twisted | StaticSampler) or not likelihoods.inner.uses_particles
        )
        if likelihoods.context.automatic:
            likelihoods.context = replace(
                likelihoods.context, particles=_SMOOTH_PARTICLES if smooth else _NOISY_PARTICLES
            )
        return _Smooth(likelihoods) if smooth else _Noisy(likelihoods)

    def _profiles(self, search: _Search, best: Peak, cov: Array, band: Array, estimate: Estimate) -> None:
        family, rows = search.family, []
        for name in self.profile:
            k, row = _coordinate(family, name), family.names.index(name)
            peaks = profile(
                best,
                k,
                min(0.7 * math.sqrt(cov[k, k]), 0.5 * search.reach[k] * (1 + 5 * (cov[k, k] > 1e6))),
                partial(search.holding, k),
            )
            rows += [(name, family.values(peak.u)[row], peak.value, peak.error) for peak in peaks]
            ends = interval(peaks, k)
            band[row] = np.sort(
                [family.values(np.where(np.arange(len(best.u)) == k, end, best.u))[row] for end in ends]
            )
            if np.isinf(ends).any():
                estimate.notes.append(
                    f"The profile of {name} stays high on one side, so its interval runs to the edge of its range."
                )
            top = max(peaks, key=lambda peak: peak.value)
            if top.value > best.value + 0.5 + 3 * math.hypot(top.error, best.error):
                estimate.warnings.add(
                    Finding(
                        "not_the_top",
                        About.PARAMETERS,
                        Gravity.GRAVE,
                        message=f"The profile of {name} reaches {top.value:.2f}, above the maximum "
                        "that was found.",
                        way_out="Raise sampler.starts.",
                    )
                )
        if rows:
            estimate.tables["profile"] = dict(
                zip(
                    ("parameter", "value", "log_likelihood", "std_error"),
                    zip(*rows, strict=True),
                    strict=True,
                )
            )

    def run(self, model: Model, data: Dataset, context: Context) -> Estimate:
        likelihoods = self.likelihoods(model, data, context)
        search, family = self._search(likelihoods), likelihoods.family
        peaks = sorted(search.from_starts(search.starts(self.starts)), key=lambda peak: -peak.value)
        if peaks[0].value == -math.inf:
            raise NumericalError(
                "No start can explain the data. Start from other values, or use more particles."
            )
        if isinstance(self.inner, Twisted):  # whether it fits can be told only near the answer
            likelihoods.prepare(self.inner, peaks[0].u)
            search = self._search(likelihoods)
        best, cov = search.settle(peaks[0])
        sd, band = _wald(family, best.u, cov)
        fitted = family.at(best.u) or model
        particles = max(likelihoods.context.particles, _NOISY_PARTICLES)
        with family.naming(family.values(best.u).tolist()):
            estimate = likelihoods.inner.run(fitted, data, replace(context, particles=particles))
        estimate.log_evidence, estimate.metrics = None, {"log_likelihood": best.value}
        if likelihoods.inner.uses_particles:
            estimate.metrics |= {
                "log_likelihood_error": best.error,
                "particles": likelihoods.context.particles,
            }
        estimate.learnt = likelihoods.inner, [fitted]
        self._profiles(search, best, cov, band, estimate)
        add_parameters(estimate, parameter_table(family.names, family.values(best.u), sd, band))
        agreeing = sum(
            peak.value > peaks[0].value - 1 - 2 * math.hypot(peak.error, peaks[0].error) for peak in peaks
        )
        estimate.notes = [
            f"Likelihood: {name_of(likelihoods)}. Method: {search.words}; {agreeing} of {len(peaks)} "
            f"starts reached the top.",
            *estimate.notes,
        ]
        if flat := [name for name, value in zip(family.names, sd, strict=True) if math.isnan(value)]:
            estimate.warnings.add(
                Finding(
                    "flat",
                    About.PARAMETERS,
                    Gravity.CAUTION,
                    message=f"The likelihood is flat in {', '.join(flat)}: it is at the edge of its "
                    "range, or the data cannot tell it from another parameter.",
                    way_out="It has no standard error; try sampler.profile or sampler=learn.",
                )
            )
        # Against a wall the curvature says nothing, so the search's own scale bounds the look.
        estimate.warnings.add(wall_warning(family, best.u, np.fmin(np.sqrt(np.diag(cov)), search.reach)))
        if best.error > 0.5:
            estimate.warnings.add(
                Finding(
                    "noisy",
                    About.PARAMETERS,
                    Gravity.GRAVE,
                    message=f"The log-likelihood has an error of {best.error:.1f}, which hides the maximum.",
                    way_out="Use more particles.",
                )
            )
        return estimate
