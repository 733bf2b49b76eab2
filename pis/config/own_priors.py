"""What a user's model makes of its priors, found out before a learner starts."""

from typing import Any

import numpy as np

from pis.contract.faults import DomainError
from pis.core.errors import PisError
from pis.core.findings import About, Finding, Findings, Gravity
from pis.own.covariances import acts_as_covariance, is_symmetric
from pis.own.keys_only import KeysOnly
from pis.own.model import OwnModel
from pis.samplers.learning.family import Family

_DRAWS = 100
_NOTABLE_SHARE = 0.05  # of the prior; losing less moves the log-evidence by under 0.05


def with_class_priors(model: KeysOnly, given: Any) -> Any:
    """The config's priors replace the class's one by one. What is no mapping is refused later."""
    of_class = getattr(model.inner, "priors", {})
    if isinstance(of_class, dict) and isinstance(given, dict):
        return of_class | given
    return given or of_class


def _keys_with_lone_entries(family: Family[Any]) -> list[str]:
    """Symmetric matrices, not known as covariances, of which an entry off the diagonal is learnt."""
    entries = family.entries
    keys = {key for key, entry in family.places if entry and len(entry) > 1 and entry[-1] != entry[-2]}
    return sorted(
        key for key in keys - entries.covariances - entries.shares if is_symmetric(entries.base[key])
    )


def find_covariances(model: OwnModel, priors: dict[str, Any]) -> tuple[list[str], Finding | None]:
    """The keys that the model treats as covariances without saying so, and a warning about those that may be."""
    if model.declared_covariances is not None:
        return [], None
    family = Family(model, priors)
    start = family.changes(family.values(family.start).tolist())
    covariances = []
    doubtful = []
    for key in _keys_with_lone_entries(family):
        acts = acts_as_covariance(model, key, family.entries.base[key])
        if acts:
            covariances.append(key)
        elif acts is None and (np.einsum("...ii->...i", np.array(start[key])) > 0).all():
            doubtful.append(key)
    if not doubtful:
        return covariances, None
    return covariances, Finding(
        "covariance",
        About.CODE,
        Gravity.GRAVE,
        message=f"model.{doubtful[0]} starts as a covariance might, but each entry is learnt apart "
        "from its mirror image.",
        way_out="If it is a covariance, the answer is wrong: give the class `covariances = "
        f"{doubtful}`. If not, `covariances = []` ends this warning.",
        once=True,
    )


def try_priors(family: Family[Any]) -> tuple[list[str], Findings]:
    """Notes and warnings about the parameters at which the model cannot be built."""
    points = np.column_stack([family.start, family.draw(_DRAWS, np.random.default_rng(0))])
    refused = 0
    failed = []
    with np.errstate(all="ignore"):
        for values in family.values(points).T.tolist():
            built = family.built(values)
            if isinstance(built, DomainError):
                failed.append(f"With {family.named(values)}: {built}")
            elif isinstance(built, Exception):
                refused += 1
    if len(failed) == points.shape[1]:
        raise PisError(f"The model cannot be built at any draw from its priors. {failed[0]}")
    notes = []
    warnings = Findings()
    if refused > _NOTABLE_SHARE * _DRAWS:
        share = refused / points.shape[1]
        notes.append(
            f"The model refuses about {share:.0%} of the prior, where the likelihood counts as zero."
        )
    if len(failed) > _NOTABLE_SHARE * _DRAWS:
        warnings.add(
            Finding(
                "unbuilt",
                About.CODE,
                Gravity.GRAVE,
                message=f"Building the model fails on about {len(failed) / points.shape[1]:.0%} of "
                f"the prior, where the likelihood counts as zero. {failed[0]}.",
                way_out="Correct that, narrow the priors, or refuse such values with a `raise` of your own.",
                once=True,
            )
        )
    return notes, warnings
