"""The draws that updates start from, with the rows that their weights were last computed for.

An interpolated update hands its anchor on unchanged. Its error is therefore measured anew by the next one, over all the
rows since, and never adds up unseen.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from pis.contract.model import Model
from pis.core.types import Array, Dataset
from pis.samplers.likelihood.base import Likelihood
from pis.samplers.likelihood.fingerprint import fingerprint
from pis.samplers.static.importance import Posterior

FILE_NAME = "posterior.npz"
_PROBES = 3  # draws at which the model's fingerprint is taken
_OPTIONAL_COLUMNS = ("times", "inputs", "errors")


@dataclass(frozen=True)
class Anchor:
    """Every field is a number or an array of numbers, so that its file is plain data."""

    points: Array  # (coordinates, n)
    weights: Array
    log_likelihoods: Array  # empty after tempering, which keeps none
    log_evidence: float
    log_evidence_error: float
    ess: float
    first_ess: float  # when the points were drawn
    is_sound: bool  # whether they drew no warning
    particles: int
    noise: float  # of the log-likelihood
    fingerprint: Array  # of the model on these rows, at the `probes`
    # The rows, as the model saw them. Those that the data lack are empty.
    values: Array
    times: Array
    inputs: Array
    errors: Array

    @property
    def probes(self) -> Array:
        return _probes(self.points, self.weights)

    def arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def rows(self, like: Dataset) -> Dataset:
        """With the names that these data have."""
        data = Dataset(self.values, like.columns, time_unit=like.time_unit, input_names=like.input_names)
        for name in _OPTIONAL_COLUMNS:
            if getattr(self, name).size:
                setattr(data, name, getattr(self, name))
        return data


class Earlier(NamedTuple):
    """An anchor, with the problem that it answers: a start or a prior that suits the data may have changed since."""

    anchor: Anchor
    model: Model
    priors: dict[str, Any]
    data: Dataset


def _probes(points: Array, weights: Array) -> Array:
    return points[:, np.argsort(weights, kind="stable")[-_PROBES:]]


def anchor_of(
    posterior: Posterior, likelihood: Likelihood, noise: float, is_sound: bool, first_ess: float
) -> Anchor:
    assert posterior.log_evidence is not None
    data = likelihood.data
    has_weight = posterior.weights > 0
    points = posterior.x[has_weight].T
    weights = posterior.weights[has_weight]
    log_likelihoods = np.empty(0)
    if "log_likelihood" in posterior.extra:
        log_likelihoods = posterior.extra["log_likelihood"][has_weight]
    return Anchor(
        points=points,
        weights=weights,
        log_likelihoods=log_likelihoods,
        log_evidence=posterior.log_evidence,
        log_evidence_error=posterior.metrics.get("log_evidence_error", np.nan),
        ess=posterior.ess,
        first_ess=first_ess,
        is_sound=is_sound,
        particles=likelihood.particles,
        noise=noise,
        fingerprint=fingerprint(likelihood, _probes(points, weights)),
        values=data.values,
        times=_or_empty(data.times),
        inputs=_or_empty(data.inputs),
        errors=_or_empty(data.errors),
    )


def _or_empty(column: Array | None) -> Array:
    return np.empty(0) if column is None else column
