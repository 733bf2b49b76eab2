"""Stand-ins, with which one part of pis can be given numbers whose answer is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pis.contract.model import Defaults
from pis.core.resampling import USUAL
from pis.core.types import Dataset, Estimate
from pis.samplers.base import Context
from pis.samplers.learning.family import Family
from pis.samplers.learning.panel.keys import Part
from pis.samplers.likelihood.base import Likelihood

BAND = np.array([0.05, 0.95])


class Keys(Defaults):
    """A model that has nothing but the keys and members that it is given."""

    def __init__(self, values=None, **members):
        self.values = values or {}
        vars(self).update(members)

    def parameter_values(self):
        return self.values

    def rebuilt(self, changes):
        return Keys(self.values | changes)


def context_of(particles=100, seed=0, levels=BAND, **settings):
    rng, summary_rng = np.random.default_rng(seed).spawn(2)
    return Context(particles, USUAL, np.array(levels), rng, summary_rng, **settings)


def dataset(values, **fields):
    values = np.array(values, float).reshape(len(values), -1)
    return Dataset(values, [f"y{k + 1}" for k in range(values.shape[1])], **fields)


def estimate_of(mean, sd=1.0, **fields):
    mean = np.atleast_2d(np.array(mean, float))
    return Estimate(mean, np.broadcast_to(np.array(sd, float), mean.shape).copy(), **fields)


def family_of(**priors):
    """Each parameter starts at a half."""
    return Family(Keys(dict.fromkeys(priors, 0.5)), priors)


@dataclass(frozen=True)
class _Formula(Likelihood):
    formula: Any = None
    is_noisy = False

    def _scores(self, chunk):
        values = chunk.values
        if isinstance(self.family, Part):
            values = np.array([self.family._with_held(row) for row in values])
        return np.asarray(self.formula(*values.T), float)


@dataclass(frozen=True)
class _NoisyFormula(_Formula):
    """Its noise has a variance of `spread` over the particles, and its exponential is unbiased."""

    spread: float = 100.0
    is_noisy = True

    def _scores(self, chunk):
        variance = self.spread / self.particles
        noise = np.random.default_rng(chunk.seed).normal(-variance / 2, variance**0.5, len(chunk.values))
        return super()._scores(chunk) + noise

    def terms_at(self, points, label=""):
        return self.at(points)[:, None]


def likelihood_of(formula, priors, spread=0.0, **settings):
    """The formula takes an array of each parameter, and gives their log-likelihoods."""
    parts = (family_of(**priors), Keys(in_words="a formula"), dataset([0.0, 1.0]), context_of(**settings))
    if spread:
        return _NoisyFormula(*parts, formula=formula, spread=spread)
    return _Formula(*parts, formula=formula)


def kind_of(finding):
    return finding and finding.kind
