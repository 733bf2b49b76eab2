"""Fitting a panel by the learner that its units name."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pis.core.errors import PisError
from pis.core.types import Array
from pis.samplers.base import Context
from pis.samplers.learning.learn import Learn
from pis.samplers.learning.learner import Learner
from pis.samplers.learning.mle import MaximumLikelihood
from pis.samplers.learning.panel.informed import informed
from pis.samplers.learning.panel.records import PanelFit, Unit
from pis.samplers.likelihood.panel import PanelLikelihood


def check_panel(learner: Learner[Any]) -> None:
    """Refuse a learner or an option that cannot take a panel."""
    if not isinstance(learner, Learn | MaximumLikelihood):
        raise PisError(
            "This sampler cannot learn keys that units share. Use sampler=learn or sampler=mle, or per_group=all."
        )


@dataclass(frozen=True)
class _Joint(PanelLikelihood):
    rows: list[Array] = field(kw_only=True)

    def placed(self, points: Array) -> list[Array]:
        return [points[rows] for rows in self.rows]


def fit_panel(units: Sequence[Unit], per_group: Collection[str], context: Context) -> PanelFit:
    """`per_group` holds model keys or learnt names, and leaves at least one key shared."""
    likelihoods = tuple(
        unit.learner.starting_likelihood(unit.model, unit.data, context).detached() for unit in units
    )
    first = likelihoods[0]
    blocks = first.family.blocks
    is_own = [block.key in per_group or block.names[0] in per_group for block in blocks]
    own = np.repeat(is_own, [len(block.priors) for block in blocks])
    family = copy.copy(first.family)
    vars(family).pop("_by_support", None)
    family.blocks = [block for block, flag in zip(blocks, is_own, strict=True) if not flag]
    family.names = [name for block in family.blocks for name in block.names]
    family.start = first.family.start[~own]
    rows = []
    for unit, likelihood in zip(units, likelihoods, strict=True):
        its_blocks = [block for block, flag in zip(likelihood.family.blocks, is_own, strict=True) if flag]
        its_rows = np.empty(len(own), int)
        its_rows[~own] = np.arange((~own).sum())
        its_rows[own] = len(family.start) + np.arange(own.sum())
        rows.append(its_rows)
        family.blocks += its_blocks
        family.names += [f"{name}[{unit.name}]" for block in its_blocks for name in block.names]
        family.start = np.append(family.start, likelihood.family.start[own])
    family.priors = [prior for block in family.blocks for prior in block.priors]
    family.places = [(block.key, entry) for block in family.blocks for entry in block.entries]
    family.improper = np.array([prior.draw is None for prior in family.priors])
    joint = _Joint(family, first.sampler, first.data, context, units=likelihoods, rows=rows)
    fit = units[0].learner.fit(joint)
    taught = {
        unit.name: informed(unit.learner, points, fit.weights)
        for unit, points in zip(units, joint.placed(fit.points), strict=True)
    }
    return PanelFit(fit.estimate, taught, {})
