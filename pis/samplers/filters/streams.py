"""The filters, one row at a time. Each calls the code that filters a whole file.

A stream's `step` takes the *memory* of the rows before and returns another. It leaves the first as it was, so a row that
fails costs nothing. The memory is None before the first row.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from pis.contract.protocols import Gaussian, LinearGaussian, SwitchingLinear
from pis.core.summaries import normal_quantiles
from pis.core.types import Array, Dataset, Estimate, Rng
from pis.reference.kalman import KalmanRows
from pis.reference.switching import MixtureRecord, ModeBank
from pis.samplers.filters.imm import imm_step
from pis.samplers.filters.nonlinear_kalman import Belief, Transform
from pis.samplers.filters.window import Moment
from pis.samplers.predictive import ModeMoments


class Stepped(NamedTuple):
    memory: Any
    mean: Array
    sd: Array
    log_increment: float  # log p(y_t | past)
    ess: float = math.inf


class Stream:
    def step(self, memory: Any, moment: Moment) -> Stepped:
        raise NotImplementedError

    def ahead(self, memory: Any, moments: Sequence[Moment], levels: Array, rng: Rng) -> Estimate:
        """The states at these rows, which are empty and share one model, with the observations in `predicted`."""
        raise NotImplementedError


def concluded(moment: Moment, estimate: Estimate) -> tuple[Array, Array]:
    """The last row's mean and sd, as the model reports them."""
    moment.model.conclude(Dataset(moment.values, []), [estimate])
    return estimate.mean[-1], estimate.sd[-1]


def _normal(means: Sequence[Array], sds: Sequence[Array], levels: Array) -> Estimate:
    mean = np.array(means)
    sd = np.array(sds)
    return Estimate(mean, sd, normal_quantiles(mean, sd, levels))


class _OneGaussian(Stream):
    """Its memory is the mean, and a root of the covariance."""

    def predicted(self) -> tuple[Array, Array]:
        """The mean and sd that the latest step expected of its row."""
        raise NotImplementedError

    def ahead(self, memory: Any, moments: Sequence[Moment], levels: Array, rng: Rng) -> Estimate:
        steps = []
        predictions = []
        for moment in moments:
            steps.append(self.step(memory, moment))
            predictions.append(self.predicted())
            memory = steps[-1].memory
        estimate = _normal([step.mean for step in steps], [step.sd for step in steps], levels)
        means, sds = zip(*predictions, strict=True)
        estimate.predicted = _normal(means, sds, levels)
        return estimate


class KalmanStream(_OneGaussian):
    def __init__(self) -> None:
        self.rows: KalmanRows | None = None  # for the latest model

    def step(self, memory: Any, moment: Moment) -> Stepped:
        rows = self.rows
        if rows is None or rows.model is not moment.model:
            rows = self.rows = KalmanRows(cast(LinearGaussian, moment.model))
        mean, spread = rows.step(moment.t, moment.rows[-1].y, *(memory or rows.start()))
        path = rows.path
        return Stepped((mean, spread), mean.copy(), path.sd[0].copy(), path.log_increments.item())

    def predicted(self) -> tuple[Array, Array]:
        assert self.rows is not None
        mean, sd = self.rows.path.predicted[0].copy()
        return mean, sd


class NonlinearKalmanStream(_OneGaussian):
    def __init__(self, transform: Transform) -> None:
        self.transform = transform

    def step(self, memory: Any, moment: Moment) -> Stepped:
        belief = Belief(cast(Gaussian, moment.model), self.transform, memory)
        belief.predict(moment.t)
        self.observation = belief.observation(moment.t)
        log_increment = belief.update(moment.t, moment.rows[-1].y[0], *self.observation)
        sd = np.linalg.norm(belief.spread, axis=1)
        return Stepped((belief.mean, belief.spread), belief.mean.copy(), sd, log_increment)

    def predicted(self) -> tuple[Array, Array]:
        expected, slopes, noise = self.observation
        return expected, np.sqrt((slopes * slopes).sum(axis=1) + noise.diagonal())


class ModesStream(Stream):
    """The interacting multiple model filter's. Its memory is each mode's Gaussian, and their probabilities."""

    def step(self, memory: Any, moment: Moment) -> Stepped:
        bank = ModeBank(cast(SwitchingLinear, moment.model), moment.values)
        gaussians, probabilities, log_increment = imm_step(bank, moment.t, memory)
        record = MixtureRecord(bank, steps=1)
        record.add(1, gaussians, np.arange(len(probabilities)), probabilities)
        return Stepped((gaussians, probabilities), *concluded(moment, record.estimate(None)), log_increment)

    def ahead(self, memory: Any, moments: Sequence[Moment], levels: Array, rng: Rng) -> Estimate:
        model = cast(SwitchingLinear, moments[0].model)
        y = moments[-1].values
        past = len(y) - len(moments)
        modes = np.arange(len(model.modes))
        bank = ModeBank(model, y)
        record = MixtureRecord(bank, len(moments))
        by_mode = ModeMoments(model)
        for _ in range(past):  # it wants every row of the window, though only the last matters
            by_mode.add(memory[0], modes, memory[1])
        for row, moment in enumerate(moments, 1):
            gaussians, probabilities, _ = imm_step(bank, moment.t, memory)
            memory = gaussians, probabilities
            record.add(row, gaussians, modes, probabilities)
            by_mode.add(gaussians, modes, probabilities)
        estimate = record.estimate(None)
        estimate.quantiles = normal_quantiles(estimate.mean, estimate.sd, levels)
        predicted = by_mode.predictions(y, levels)
        quantiles = cast(Array, predicted.quantiles)
        estimate.predicted = Estimate(predicted.mean[past:], predicted.sd[past:], quantiles[past:])
        return estimate
