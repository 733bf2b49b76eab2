"""What the samplers that learn parameters share: priors, a likelihood, and states averaged over draws."""

import hashlib
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from pis.contract.asking import offers, periods_of, unmet
from pis.contract.faults import DomainError, RefusedError
from pis.contract.model import Model
from pis.contract.protocols import CompiledStep, StateSpace, Static
from pis.core.errors import PisError, ZeroWeightError
from pis.core.resampling import draw_ancestors
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.samplers.base import Context, M, Parts, Sampler
from pis.samplers.learning.averaging import mix_estimates
from pis.samplers.learning.exact import Exact, WholeLikelihood, no_states
from pis.samplers.learning.family import Family, is_fault
from pis.samplers.twisted.sampler import Twisted, ordinary_filter

_CHUNK = 25  # draws that share a random stream and travel to a worker together
_QUICK_CHUNK = 100  # of a compiled twisted filter, whose draws take a tenth of a millisecond
_STATE_DRAWS, _STATE_PARTICLES = 48, 250


def _possible(family: Family[Model], values: Array) -> tuple[list[Any], list[bool]]:
    """The models at those rows of values that they accept."""
    models = [family.with_values(row) if math.isfinite(sum(row)) else None for row in values.tolist()]
    return [model for model in models if model is not None], [model is not None for model in models]


def _seeded(context: Context, seed: Any) -> Context:
    return replace(context, rng=np.random.Generator(np.random.SFC64(seed)))


def _singly(
    family: Family[Model], inner: Sampler[Any], data: Dataset, context: Context, u: Array, values: Array
) -> tuple[list[float], bool]:
    """Raises a fault with the parameters that give it. Else the scores, and whether a failure was excused."""
    scores = []
    excused = False
    for position, row in zip(u, values.tolist(), strict=True):
        model = family.with_values(row)
        try:
            with family.naming(row):
                scores += inner.log_evidences([model], position[None], data, context)
        except (DomainError, RefusedError):
            if not family.is_singular(row):
                raise
            scores.append(-math.inf)
            excused = True
    return scores, excused


def _chunk(
    family: Family[Model],
    inner: Sampler[Any],
    data: Dataset,
    context: Context,
    u: Array,
    values: Array,
    seed: Any,
) -> list[float]:
    """u and values have a row for each draw."""
    models, possible = _possible(family, values)
    scores = np.full(len(u), -np.inf)
    if models:
        try:
            scores[possible] = inner.log_evidences(models, u[possible], data, _seeded(context, seed))
        except PisError:
            again = _seeded(context, seed)
            scores[possible], excused = _singly(family, inner, data, again, u[possible], values[possible])
            if not excused:
                raise
    return np.where(scores < np.inf, scores, -np.inf).tolist()


@dataclass
class Likelihoods:
    """Logs of unbiased estimates. Parameters that the model refuses, or that lose every particle, have zero."""

    family: Family[Model]
    inner: Sampler[Any]
    data: Dataset
    context: Context
    calls: int = 0

    def one(self, u: Array, rng: Rng) -> float:
        return _chunk(
            self.family,
            self.inner,
            self.data,
            self.context.bare(),
            u[None],
            self.family.values(u)[None],
            rng.integers(2**63),
        )[0]

    def __call__(self, u: Array, label: str = "", seed: int | None = None) -> Array:
        """For points (coordinates, n). With a seed, all share their random numbers."""
        quick = isinstance(self.inner, Twisted) and offers(self.family.model, CompiledStep)
        step = 1 if seed is not None else _QUICK_CHUNK if quick else _CHUNK
        values, parts = self.family.values(u).T, self.context.parts
        seeds = (
            self.context.rng.integers(2**63, size=-(-len(values) // step))
            if seed is None
            else np.full(len(values), seed)
        )
        shared = self.family, self.inner, self.data, self.context.bare()
        positions, starts = u.T, range(0, len(values), step)
        tasks = [
            (*shared, positions[k : k + step], values[k : k + step], each)
            for k, each in zip(starts, seeds, strict=True)
        ]
        self.calls += len(values)

        def compute() -> Array:
            scores: list[float] = []
            with parts.bar(len(values), "draw", label) as bar:
                for chunk in parts.map(_chunk, tasks):
                    scores += chunk
                    bar.update(len(chunk))
            return np.array(scores)

        if seed is not None:
            return np.array([_chunk(*task)[0] for task in tasks])
        return parts.remembered(hashlib.sha256(values.tobytes() + seeds.tobytes()).hexdigest(), compute)

    def noise(self, u: Array, repeats: int = 4) -> float:
        """The log-likelihood's sd at these points. A run that lost every particle counts as 5 too low."""
        scores = self(np.repeat(u, repeats, axis=1), "Measuring the noise").reshape(-1, repeats)
        scores = scores[np.isfinite(scores.max(axis=1))]
        scores = np.where(np.isfinite(scores), scores, scores.max(axis=1, keepdims=True) - 5)
        return math.sqrt(scores.var(axis=1, ddof=1).mean()) if len(scores) else 10.0

    def find_scale(self) -> None:
        """An improper prior says nothing of a file's units, so move its start if another fits far better."""
        family = self.family
        directions = (
            [family.improper, *np.eye(len(family.start))[family.improper]]
            if family.improper.sum() > 1
            else [family.improper]
        )
        for direction in directions if family.improper.any() else []:
            for shifts in np.arange(-6.0, 7.0, 2.0), np.arange(-40.0, 41.0, 2.0):
                points = family.start[:, None] + direction[:, None] * shifts
                scores = self(points, "Finding the scale")
                if scores.max() - 100 > max(scores[0], scores[-1]) > -np.inf:  # a clear peak lies within
                    break
            near = np.flatnonzero(scores > scores.max() - 10)
            if len(near):
                family.start = points[:, near[np.argmin(np.abs(shifts[near]))]]

    def prepare(self, wanted: Sampler[Any], u: Array) -> None:
        if model := self.family.at(u):
            with self.family.naming(self.family.values(u).tolist()):
                self.inner = wanted.prepared(model, self.data, self.context)

    def follow(self, u: Array) -> None:
        """Show the twisted filter how the path's mode moves among these points (coordinates, n)."""
        if isinstance(self.inner, Twisted):
            models, possible = _possible(self.family, self.family.values(u).T)
            try:
                self.inner = self.inner.following(models, u.T[possible], self.data, self.context)
            except PisError as error:
                if is_fault(error):
                    self(u)  # to name the parameters
                raise


def _states(
    family: Family[Model], inner: Sampler[Any], data: Dataset, context: Context, u: Array, seed: int
) -> Estimate | None:
    rng, summary_rng = np.random.default_rng(seed).spawn(2)
    with suppress(ZeroWeightError):
        if model := family.at(u):
            with family.naming(family.values(u).tolist()):
                return inner.run(model, data, replace(context, rng=rng, summary_rng=summary_rng))
    return None


def mixed_states(likelihoods: Likelihoods, u: Array, weights: Array) -> Estimate:
    """The states under evenly chosen draws (coordinates, n) of the parameters."""
    context, inner = likelihoods.context, likelihoods.inner
    if isinstance(inner, Exact):
        return no_states()
    if isinstance(inner, Twisted) and not context.smoother:
        inner = ordinary_filter(cast(StateSpace, likelihoods.family.model))
    order = np.argsort(u[np.argmax(u.std(axis=1))], kind="stable")
    chosen = u[
        :,
        order[
            draw_ancestors(
                weights[order],
                context.rng,
                _STATE_DRAWS // (4 if context.smoother and inner.uses_particles else 1),
            )
        ],
    ]
    own = replace(context, particles=max(context.particles, _STATE_PARTICLES), detailed=False, parts=Parts())
    tasks = [
        (likelihoods.family, inner, likelihoods.data, own, point, context.rng.integers(2**63))
        for point in chosen.T
    ]
    found = [each for each in context.parts.map(_states, tasks) if each]
    if not found:
        raise ZeroWeightError(
            "The filter lost every particle at each draw of the parameters. Use more particles."
        )
    mixed = mix_estimates(found, context.levels, periods_of(likelihoods.family.model))
    mixed.learnt = (
        inner,
        [model for point in chosen.T if context.detailed and (model := likelihoods.family.at(point))],
    )
    return mixed


class Learner(Sampler[M]):
    """The config builder fills in the model's priors."""

    priors: dict[str, Any] = {}
    covariances: list[str] = []  # keys that a user's model was found to treat as such

    uses_reference: ClassVar[bool] = False  # an exact answer at the configured parameters would mislead

    def family(self, model: M) -> Family[M]:
        return Family(model, self.priors, self.covariances)

    def check(self, model: M, context: Context) -> None:
        self.family(model)


class LikelihoodLearner(Learner[Model]):
    likelihood: str | None
    inner: Any = None  # the sampler that `likelihood` names, or the model's usual one; filled in likewise

    has_parallel_parts: ClassVar[bool] = True
    can_smooth: ClassVar[bool] = True
    prefers_exact: ClassVar[bool] = True  # whether Kalman and the twisted filter come before the usual one

    def objection(self, model: Model) -> str | None:
        return None if offers(model, Static) or offers(model, WholeLikelihood) else unmet(model, StateSpace)

    def idle_options(self, model: Model, context: Context) -> dict[str, str]:
        return self.inner.idle_options(model, context)

    def floats_a_particle(self, model: Model, steps: int) -> float:
        return self.inner.floats_a_particle(model, steps)

    def likelihoods(self, model: Model, data: Dataset, context: Context) -> Likelihoods:
        """Ready at a start that suits the data's scale."""
        plain = ordinary_filter(cast(StateSpace, model)) if isinstance(self.inner, Twisted) else self.inner
        found = Likelihoods(self.family(model), plain, data, context)
        found.find_scale()
        found.prepare(self.inner, found.family.start)
        return found


def name_of(likelihoods: Likelihoods) -> str:
    kind = type(likelihoods.inner).__name__
    words = {
        "Exact": "exact",
        "Kalman": "the Kalman filter",
        "RaoBlackwell": "the Rao-Blackwellised filter",
        "Eis": "importance sampling",
        "PriorSampler": "importance sampling",
    }
    filtering = (
        f"the {kind.lower()} filter"
        if kind in ("Twisted", "Bootstrap", "Auxiliary", "Optimal")
        else "sampler.likelihood"
    )
    return (
        words.get(kind, filtering)
        + f" with {likelihoods.context.particles} particles" * likelihoods.inner.uses_particles
    )
