"""What the ensemble filters share as samplers: their checks, their trials of settings, and their estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from pis.contract.asking import offers, periods_of, unmet
from pis.contract.model import Model
from pis.contract.protocols import GaussianObservation, Located, Observing, Sensed, StateSpace
from pis.core.errors import PisError
from pis.core.findings import Findings
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.samplers.base import Context, Sampler, or_impossible
from pis.samplers.ensemble import neighbourhoods
from pis.samplers.ensemble.loop import Track, Update, filter_rows
from pis.samplers.ensemble.neighbourhoods import Layout, Neighbourhoods
from pis.samplers.ensemble.summaries import Predictions
from pis.samplers.ensemble.tuning import Ladder, Trial, best_settings, trial_rows
from pis.samplers.ensemble.watch import WATCHED_READINGS, Watch, lost_track_warning, wild_reading_warning
from pis.samplers.filters.collectors import Collector, collectors_for
from pis.samplers.filters.particle_filter import plain_bootstrap

Radius = Annotated[float, Field(gt=0, allow_inf_nan=True)] | Literal["auto"]

_LEAST_MEMBERS = 3
_RADIUS_RATIO = 1.5  # between those that are tried
_SMALLER_RADII = 6
# A vague start leaves more to learn nearby than a few members can hold, and they would come out too sure of it. So the
# first stages, which end after so many rows, may have these shares of the usual radius.
_EASING = {8: 0.2, 24: 0.5}
_EASING_JUDGED = 60  # rows
_MOST_REACHED = 400  # readings from a variable, under a radius that is tried; it keeps the cost linear
_MOST_TAPERS = 5e7  # under a radius that the user gives
_MOST_JUDGED_COLUMNS = 10  # with more, the bootstrap filter is sure to collapse, and is not asked
_LARGE = 500  # variables, from which one replication is the usual number
_ROWS_PAST_A_LOSS = 50
_MOST_RETRIED = 1e6  # readings
_COPIES = 12  # of the ensemble, that a step holds


class Choice(NamedTuple):
    """All that makes a run, so that it can be repeated."""

    members: int
    radius: float
    loosening: float  # the inflation or the jitter
    seed: int
    first_radii: tuple[float, ...]  # for the stages of _EASING, or none


class Problem:
    """A model and its data, with what the trials of different settings share."""

    def __init__(self, model: StateSpace, y: Array, members: int) -> None:
        self.model = model
        self.y = y
        self.members = members
        self.size = len(model.variables)
        self.columns = y.shape[1]
        self.layout = Layout(model, self.columns) if offers(model, Located) else None
        self.near = lru_cache(maxsize=5)(self._near)

    def _near(self, radius: float) -> Neighbourhoods | None:
        if self.layout is None or radius == math.inf:
            return None
        if self.size * self.layout.readings_within(radius) > _MOST_TAPERS:
            raise PisError(
                f"sampler.radius={radius:g} reaches too many readings from each of {self.size} variables. "
                "Use a smaller one, or sampler.radius=auto."
            )
        return self.layout.neighbourhoods(radius)

    @cached_property
    def watched(self) -> Neighbourhoods | None:
        if self.layout is None or self.columns <= WATCHED_READINGS:
            return None
        return self.layout.neighbourhoods(self.layout.radius_that_reaches(WATCHED_READINGS))

    def radii(self, first_count: int) -> Ladder:
        """About the one that reaches so many readings, up to one that tapers none of them much."""
        assert self.layout is not None
        first = self.layout.radius_that_reaches(min(first_count, _MOST_REACHED))
        widest = neighbourhoods.REACH * self.layout.radius_that_reaches(self.columns)
        rungs = [first / _RADIUS_RATIO**k for k in range(_SMALLER_RADII, -1, -1)]
        while (wider := _RADIUS_RATIO * rungs[-1]) < widest and self.layout.readings_within(
            wider
        ) <= _MOST_REACHED:
            rungs.append(wider)
        return Ladder([float(f"{radius:.3g}") for radius in rungs], first=_SMALLER_RADII)


class EnsembleFilter(Sampler[StateSpace]):
    radius: Radius
    repeats: Choice | None = None  # an earlier run's, for its predictions and forecast

    is_approximate: ClassVar[bool] = True
    draws_last_states: ClassVar[bool] = True
    loosening_key: ClassVar[str]
    usual_members: ClassVar[int]

    def ladders(self, problem: Problem) -> tuple[Ladder, Ladder]:
        """For the radius and the loosening."""
        raise NotImplementedError

    def update(self, problem: Problem, loosening: float, rng: Rng) -> Update:
        raise NotImplementedError

    def moments(self, problem: Problem, levels: Array) -> Collector:
        raise NotImplementedError

    def draws_from(self, state: Array, count: int, rng: Rng) -> Array:
        """(count, variables), from the law that the members stand for."""
        raise NotImplementedError

    def add_diagnostics(self, estimate: Estimate, update: Any) -> None:
        """Of its own kind of update."""

    def objection(self, model: Model) -> str | None:
        if lacking := unmet(model, StateSpace, *self.needs):
            return lacking
        if model.discrete or periods_of(model).any():
            return "variables that are neither discrete nor angles"
        return None

    def late_imports(self) -> tuple[str, ...]:
        return neighbourhoods.MODULES

    def sizes(self, model: StateSpace) -> dict[str, Any]:
        return {"replications": 1} if len(model.variables) >= _LARGE else {}

    def second_opinion(self, model: StateSpace) -> Sampler[Any] | None:
        return plain_bootstrap() if len(model.columns or ()) <= _MOST_JUDGED_COLUMNS else None

    def check(self, model: StateSpace, context: Context) -> None:
        if context.automatic:
            raise PisError(
                f"particles=auto aims at an exact answer, which {self.in_words} does not approach. "
                f"Give a number, such as particles={self.usual_members}."
            )
        if context.particles < _LEAST_MEMBERS:
            raise PisError(
                f"particles={context.particles} is too few for an ensemble. Use particles={self.usual_members}."
            )

    def idle_options(self, model: StateSpace, context: Context) -> dict[str, str]:
        return {"resampler": "its members are moved, and never resampled"}

    def floats_a_particle(self, model: StateSpace, steps: int) -> float:
        return _COPIES * max(len(model.variables), len(model.columns or ()))

    def as_run(self, estimate: Estimate) -> "EnsembleFilter":
        return self.model_copy(update={"repeats": estimate.extra["choice"]})

    def twin(self, estimate: Estimate) -> "EnsembleFilter":
        choice = estimate.extra["choice"]
        return self.model_copy(update={"repeats": choice._replace(seed=choice.seed + 1)})

    def _filter(
        self,
        problem: Problem,
        y: Array,
        choice: Choice,
        before: Sequence[Collector] = (),
        after: Sequence[Collector] = (),
    ) -> tuple[Track, Update]:
        rng = np.random.Generator(np.random.SFC64(choice.seed))
        update = self.update(problem, choice.loosening, rng)
        radii = [*(min(radius, choice.radius) for radius in choice.first_radii), choice.radius]
        stages = dict(zip([0, *_EASING], map(problem.near, radii), strict=False))
        watch = Watch(problem.watched, problem.size)
        return filter_rows(
            problem.model, y, problem.members, update, stages, watch, rng, before, after
        ), update

    def _best_on(self, y: Array, problem: Problem, seed: int) -> Choice:
        """All trials have one seed, so that they differ by their settings alone."""
        readings = np.count_nonzero(~np.isnan(y), axis=1)
        radii, loosenings = self.ladders(problem)
        first_radii: tuple[float, ...] = ()
        if len(radii.rungs) > 1:
            first_radii = tuple(share * radii.rungs[radii.first] for share in _EASING.values())

        def try_out(radius: float, loosening: float) -> Trial:
            track, update = self._filter(
                problem, y, Choice(problem.members, radius, loosening, seed, first_radii)
            )
            trouble = float(track.lost_shares.mean()) + update.strain
            scores = track.scores[readings > 0] / readings[readings > 0]
            # Where the dynamics are noisy, predictions hardly show how noisy the estimates are.
            return Trial(trouble, scores - update.sampling_losses())

        radius, loosening = best_settings([radii, loosenings], try_out)
        eased = Choice(problem.members, radius, loosening, seed, first_radii)
        if not first_radii:
            return eased
        abrupt = eased._replace(first_radii=())
        return max(eased, abrupt, key=lambda choice: self._first_score(problem, y[:_EASING_JUDGED], choice))

    def _first_score(self, problem: Problem, y: Array, choice: Choice) -> float:
        def score() -> float:
            track, update = self._filter(problem, y, choice)
            if track.lost_shares.any():
                return -math.inf
            return float(track.scores.sum() - problem.columns * np.sum(update.sampling_losses()))

        return or_impossible(score)

    def _problem(self, model: StateSpace, data: Dataset, context: Context) -> Problem:
        return Problem(model, data.values, self.repeats.members if self.repeats else context.particles)

    def run(self, model: StateSpace, data: Dataset, context: Context) -> Estimate:
        problem = self._problem(model, data, context)
        first_rows = trial_rows(problem.y)
        choice = self.repeats or self._best_on(first_rows, problem, int(context.rng.integers(2**63)))
        estimate, track = self._estimate(problem, data, choice, context)
        # Settings that held on the first rows may fail later. They are then chosen again, with those rows too.
        lost_rows = np.flatnonzero(track.lost_shares)
        if self.repeats or not len(lost_rows) or lost_rows[0] < len(first_rows):
            return estimate
        longer = problem.y[: lost_rows[-1] + _ROWS_PAST_A_LOSS]
        if longer.size > _MOST_RETRIED or (second := self._best_on(longer, problem, choice.seed)) == choice:
            return estimate
        return self._estimate(problem, data, second, context)[0]

    def _estimate(
        self, problem: Problem, data: Dataset, choice: Choice, context: Context
    ) -> tuple[Estimate, Track]:
        model = problem.model
        before = []
        if context.predictive_draws and offers(model, Observing):
            before.append(Predictions(model, data.values, context))
        after = [
            self.moments(problem, context.levels),
            *collectors_for(model, data, replace(context, predictive_draws=0)),
        ]
        track, update = self._filter(problem, data.values, choice, before, after)

        estimate = Estimate(np.empty(0), np.empty(0), extra={"choice": choice})
        for collector in [*before, *after]:
            collector.finish(estimate)
        estimate.metrics = {
            "reading_score": track.scores.sum() / max(1, np.count_nonzero(~np.isnan(data.values))),
            "lost_share": track.lost_shares.mean(),
            "radius": choice.radius,
            self.loosening_key: choice.loosening,
        }
        estimate.notes.append(self._note(problem, choice))
        estimate.warnings.add(lost_track_warning(track.lost_shares, self._way_back(problem)))
        if problem.layout is not None:
            estimate.warnings.add(problem.layout.stray_readings_warning())
        if "lost_track" not in estimate.warnings:
            estimate.warnings.add(wild_reading_warning(track.wild, data.columns))
        if context.detailed:
            estimate.tables["tracking"] = _tracking_table(track, estimate, data.values)
        self.add_diagnostics(estimate, update)
        return estimate, track

    def _note(self, problem: Problem, choice: Choice) -> str:
        values = {self.loosening_key: choice.loosening}
        if problem.layout is not None:
            values["radius"] = choice.radius
        chosen = [f"sampler.{key}={value:g}" for key, value in values.items() if vars(self)[key] == "auto"]
        note = f"{self.in_words[0].upper()}{self.in_words[1:]} is approximate, and gives no log-evidence."
        if chosen:
            note += f" Chosen from the data in the first replication: {' '.join(chosen)}."
        return note

    def _way_back(self, problem: Problem) -> str:
        cures = ["more particles"]
        if problem.layout is None:
            cures.append("a model that gives its variables' positions")
        cures += [
            f"sampler.{key}=auto" for key in ("radius", self.loosening_key) if vars(self)[key] != "auto"
        ]
        return (
            f"Check the model's keys, above all its noises, against the data. Or try {', or '.join(cures)}."
        )

    def last_states(
        self, model: StateSpace, data: Dataset, context: Context, count: int
    ) -> tuple[Array, Findings]:
        problem = self._problem(model, data, context)
        choice = self.repeats or self.run(model, data, context).extra["choice"]
        track, _ = self._filter(problem, data.values, choice)
        return self.draws_from(track.last_state, count, context.rng), Findings()


def lacks_gaussian_readings(model: Model) -> str | None:
    if offers(model, Sensed) or offers(model, GaussianObservation):
        return None
    return "observations with additive Gaussian noise (observation_mean, and reading_sd or observation_cov)"


def _tracking_table(track: Track, estimate: Estimate, y: Array) -> dict[str, Array]:
    readings = np.count_nonzero(~np.isnan(y), axis=1)
    return {
        "step": np.arange(len(y)) + 1,
        "spread": np.sqrt((estimate.sd**2).mean(axis=1)),
        "reading_score": track.scores / np.where(readings, readings, np.nan),
        "widened_share": track.slipping_shares,
        "lost_share": track.lost_shares,
    }
