"""Formulas that stand in for a likelihood, and remember where a search has looked."""

from types import SimpleNamespace

import numpy as np

from pis.samplers.learning.priors import prior_of
from pis.samplers.likelihood.base import Likelihood

FREE = prior_of("normal", 0, 1)
LOG = prior_of("flat_log")


class Surface:
    """The formula takes an array of each free coordinate, and gives their log-likelihoods or a row for each term."""

    is_noisy = False
    value_and_gradient = Likelihood.value_and_gradient

    def __init__(self, formula, *priors):
        self.formula = formula
        self.family = SimpleNamespace(priors=priors, start=np.zeros(len(priors)))
        self.calls = []

    def terms_at(self, points, label=""):
        self.calls.append(points.copy())
        return np.atleast_2d(np.asarray(self.formula(*points), float)).T

    def at(self, points, label=""):
        return self.terms_at(points).sum(axis=1)

    @property
    def asked(self):
        """(points, coordinates), in order."""
        return np.hstack(self.calls).T


def bowl(*coordinates):
    return -np.square(coordinates).sum(axis=0) / 2


def level(*coordinates):
    return 0 * coordinates[0]


def spy(monkeypatch, owner, name):
    """The arguments of each call, which still takes place."""
    calls = []
    function = getattr(owner, name)

    def recorded(*arguments, **keywords):
        calls.append((*arguments, *keywords.values()))
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recorded)
    return calls
