"""Fitting a panel by the learner that its units name, without the units that fail."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pis.core.errors import NumericalError, PisError
from pis.core.types import Array, Dataset
from pis.samplers.base import Context
from pis.samplers.learning.learn import Learn
from pis.samplers.learning.learner import Learner, LikelihoodLearner
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.learning.panel.crests import AlongCrests, Crest
from pis.samplers.learning.panel.informed import informed
from pis.samplers.learning.panel.keys import Part, own_coordinates
from pis.samplers.learning.panel.maximum import maximised
from pis.samplers.learning.panel.posterior import posterior_of
from pis.samplers.learning.panel.records import PanelFit, Unit
from pis.samplers.learning.panel.reporting import Taught
from pis.samplers.learning.pmmh import Pmmh
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.by_unit import culprits

_TRIAL_DRAWS = 100  # from the priors, for a unit that its start cannot explain
_UNEXPLAINED = "No parameters that were tried can explain its data."


def check_panel(learner: Learner[Any], per_group: Collection[str] = ()) -> None:
    """Refuse a learner or an option that cannot take a panel in which some keys are shared."""
    if not isinstance(learner, Learn | MaximumLikelihood | Pmmh):
        raise PisError(
            "This sampler cannot learn keys that units share. Use sampler=learn or sampler=mle, or per_group=all."
        )
    if isinstance(learner, Pmmh) and per_group:
        raise PisError(
            "sampler=pmmh takes a panel only if all keys are shared, or with per_group=all. Use sampler=learn."
        )
    if isinstance(learner, Learn) and learner.earlier:
        raise PisError("start_from cannot update a panel's posterior. Leave it out, and learn anew.")


def fit_panel(units: Sequence[Unit], per_group: Collection[str], context: Context) -> PanelFit:
    """`per_group` holds model keys or learnt names, and leaves at least one key shared."""
    learner = units[0].learner
    check_panel(learner, per_group)
    is_own = own_coordinates(learner.family(units[0].model), per_group)
    _check_profiles(units[0], is_own)
    likelihoods, failures = _tried(units, context)
    while True:
        along = _panel_of(likelihoods, is_own, context)
        try:
            taught = _taught(learner, along, [units[number].name for number in likelihoods])
            break
        except PisError as error:
            reasons = culprits(error)
            if not reasons or reasons.keys() == likelihoods.keys():  # then it is no unit's fault
                raise
            failures |= reasons
            likelihoods = {number: unit for number, unit in likelihoods.items() if number not in reasons}
    return PanelFit(
        taught.estimate,
        {
            units[number].name: informed(units[number].learner, points, taught.weights)
            for number, points in zip(likelihoods, taught.points, strict=True)
        },
        {units[number].name: failures[number] for number in sorted(failures)},
    )


def _check_profiles(unit: Unit, is_own: Array) -> None:
    if not isinstance(unit.learner, MaximumLikelihood):
        return
    family = unit.learner.family(unit.model)
    shared = Part(family, ~is_own, family.start).names
    for name in unit.learner.profile:
        if name not in shared:
            raise PisError(f"sampler.profile names {name}, but takes only shared keys: {', '.join(shared)}.")


def _tried(units: Sequence[Unit], context: Context) -> tuple[dict[int, Likelihood], dict[int, str]]:
    """By the units' numbers: the likelihoods that work, and why the others do not."""
    likelihoods = {}
    errors: dict[int, PisError] = {}
    here = replace(context, scheduler=context.scheduler.for_a_task())
    with context.scheduler.bar(len(units), "unit", "Trying the units") as bar:
        for number, unit in enumerate(units):
            try:
                likelihoods[number] = _working_likelihood(unit, here)
            except PisError as error:
                errors[number] = error
            bar.update()
    if not likelihoods:
        raise errors[0]
    return likelihoods, {number: str(error) for number, error in errors.items()}


def _working_likelihood(unit: Unit, context: Context) -> Likelihood:
    likelihood = unit.learner.starting_likelihood(unit.model, unit.data, context)
    family = likelihood.family
    if likelihood.at(family.start[:, None])[0] == -np.inf:
        draws = family.draw(_TRIAL_DRAWS, context.rng)
        scores = likelihood.at(draws)
        if scores.max() == -np.inf:
            raise NumericalError(_UNEXPLAINED)
        family.start = draws[:, scores.argmax()]
    return likelihood.detached()


def _panel_of(likelihoods: dict[int, Likelihood], is_own: Array, context: Context) -> AlongCrests:
    """The units' starts differ where they were moved to suit the data, and the shared keys take the median."""
    units = tuple(likelihoods.values())
    first = units[0]
    start = np.where(is_own, first.family.start, np.median([unit.family.start for unit in units], axis=0))
    shared = Part(first.family, ~is_own, start)
    return AlongCrests(
        shared,
        first.sampler,
        Dataset(np.vstack([unit.data.values for unit in units]), first.data.columns),
        context,
        units=units,
        numbers=tuple(likelihoods),
        is_own=is_own,
        centre=shared.start,
        crests=tuple(Crest.guessed(unit.family.start[is_own], len(shared.start)) for unit in units),
    )


def _taught(learner: LikelihoodLearner, along: AlongCrests, names: list[str]) -> Taught:
    if isinstance(learner, MaximumLikelihood):
        return maximised(learner, along, names)
    if isinstance(learner, Learn) and along.is_own.any():
        return posterior_of(learner, along, names)
    fitted = learner.fit(along)
    return Taught(fitted.estimate, [fitted.points] * len(names), fitted.weights)
