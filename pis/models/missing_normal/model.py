"""A multivariate normal sample with cells missing at random, under Jeffreys' prior |Sigma|^-(p+1)/2.

It is sampled by sequential imputation (Kong, Liu and Wong 1994).

Given n complete rows with mean m and scatter S, the next row is Student-t with n - p degrees of freedom, centre
m and shape S (n + 1) / (n (n - p)). A particle is the m and S of the rows that it has completed.
"""

from functools import cached_property
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from pis.contract.derived import numbered
from pis.contract.model import BuiltIn, WithData
from pis.core.errors import PisError
from pis.core.settings import Count
from pis.core.summaries import describe
from pis.core.types import Array, Dataset, Estimate, FinalParticles, Rng, Table, Yardstick
from pis.models.missing_normal.gibbs import data_augmentation
from pis.models.missing_normal.parameters import as_parameters, diagonals, draw_parameters, parameter_names

_MISSING_COUNTS = (91, 49, 25, 16)  # relative frequencies of rows that lack 1, 2, 3 and 4 cells
_MOST_COLUMNS = 40  # each particle holds a matrix of that size squared
_RANK_TOLERANCE = 1e-7  # a scatter squares this, and is then singular but for rounding


def _spans(rows: Array) -> bool:
    """Whether no column is constant or a combination of the others."""
    offsets = rows - rows[0]
    scales = np.abs(offsets).max(axis=0)
    if not scales.all():
        return False
    return bool(np.linalg.matrix_rank(offsets / scales, _RANK_TOLERANCE) == rows.shape[1])


def _rows_for_a_proper_posterior(complete: Array) -> int:
    """How many of these complete rows, from the first, it takes."""
    count, size = complete.shape
    for enough in range(size + 1, count + 1):
        if _spans(complete[:enough]):
            return enough
    raise PisError(
        f"Jeffreys' prior needs {size + 1} or more complete rows in which no column is constant or a "
        f"combination of the others; there are {count} complete rows. Drop a column with data.columns."
    )


def _missing_moments(y: Array, means: Array, covs: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and sd of a row's missing cells, by regression on its other cells under each weighted draw."""
    missing = np.isnan(y)
    seen_rows = covs[:, ~missing]
    cross_covs = seen_rows[:, :, missing]
    slopes = np.linalg.solve(seen_rows[:, :, ~missing], cross_covs)
    centres = means[:, missing] + np.einsum("no,nom->nm", y[~missing] - means[:, ~missing], slopes)
    variances = diagonals(covs)[:, missing] - (cross_covs * slopes).sum(axis=1)
    mean = weights @ centres
    return mean, np.sqrt(weights @ (variances + (centres - mean) ** 2))


class MissingNormal(BuiltIn):
    order: Literal["most_complete_first", "collection"]
    rows: Count
    size: Annotated[int, Field(ge=2, le=_MOST_COLUMNS)]
    complete: Count
    correlation: Annotated[float, Field(gt=-1, lt=1)]

    rows_key: ClassVar[str] = "rows"

    @cached_property
    def variables(self) -> list[str]:
        return parameter_names(self.size)

    def simulate(self, rng: Rng) -> Dataset:
        if not self.size < self.complete <= self.rows:
            raise PisError(f"model.complete={self.complete} must be above model.size and at most model.rows.")
        lags = np.abs(np.subtract.outer(range(self.size), range(self.size)))
        cov = self.correlation**lags
        values = rng.standard_normal((self.rows, self.size)) @ np.linalg.cholesky(cov).T
        frequencies = np.array(_MISSING_COUNTS[: self.size - 1], dtype=float)
        for row in rng.permutation(self.rows)[self.complete :]:
            columns = rng.permutation(self.size)
            lacking = 1 + rng.choice(len(frequencies), p=frequencies / frequencies.sum())
            values[row, columns[:lacking]] = np.nan
        truth = as_parameters(np.zeros((1, self.size)), cov[None])
        return Dataset(values, numbered("y", self.size), truth)

    @property
    def given_type(self) -> type:
        return IncompleteSample


class IncompleteSample(WithData):
    reported = 0
    prefers_resampling = False

    def __init__(self, settings: MissingNormal, data: Dataset) -> None:
        super().__init__(settings, data)
        self.y = data.values[~np.isnan(data.values).all(axis=1)]
        self.size = self.y.shape[1]
        if self.size > _MOST_COLUMNS:
            raise PisError(
                f"The table has {self.size} columns, and the limit is {_MOST_COLUMNS}. "
                "Choose some with data.columns."
            )
        self.variables = parameter_names(self.size)
        self.scored = self.variables

        # The prior is improper until enough complete rows are in, so in any order those come first.
        gaps = np.isnan(self.y).sum(axis=1)
        complete = np.flatnonzero(gaps == 0)
        enough = _rows_for_a_proper_posterior(self.y[complete])
        if settings.order == "most_complete_first":
            self.first = complete
            self.rest = np.argsort(gaps, kind="stable")[len(complete) :]
        else:
            self.first = complete[:enough]
            self.rest = np.setdiff1d(np.arange(len(self.y)), self.first)

    @property
    def floats_a_particle(self) -> float:
        return 10 * self.size**2

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        return Yardstick("Gibbs sampler (approximate)", data_augmentation(self.y, rng))

    def independent_parts(self) -> list["IncompleteSample"]:
        return [self]

    def combine(self, parts: list[Estimate]) -> Estimate:
        return parts[0]

    def sequence(self) -> Array:
        """With nothing to impute, one empty step."""
        return self.y[self.rest] if len(self.rest) else np.full((1, self.size), np.nan)

    def _split(self, state: Array) -> tuple[Array, Array]:
        """Views of the particles' means (n, p) and scatters (n, p, p)."""
        means = state[: self.size].T
        scatters = state[self.size :].reshape(self.size, self.size, -1).transpose(2, 0, 1)
        return means, scatters

    def start_particles(self, n: int, rng: Rng) -> Array:
        rows = self.y[self.first]
        mean = rows.mean(axis=0)
        scatter = (rows - mean).T @ (rows - mean)
        return np.tile(np.append(mean, scatter)[:, None], n)

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        """Score the row's observed cells, draw its missing ones, and add it to each particle's mean and scatter."""
        means, scatters = self._split(state)
        missing = np.isnan(y)
        if missing.all():
            return np.zeros(len(means))
        rows = len(self.first) + t - 1
        freedom = rows - self.size
        seen = int((~missing).sum())

        # With the observed cells first, one Cholesky factor gives both their density and the others' law.
        order = np.argsort(missing, kind="stable")
        shapes = scatters[:, order[:, None], order] * ((rows + 1) / (rows * freedom))
        factors = np.linalg.cholesky(shapes)
        white = np.empty(means.shape)
        for i, column in enumerate(order[:seen]):  # forward substitution, for all particles at once
            explained = (factors[:, i, :i] * white[:, :i]).sum(axis=1)
            white[:, i] = (y[column] - means[:, column] - explained) / factors[:, i, i]
        squares = (white[:, :seen] ** 2).sum(axis=1)
        log_scales = np.log(diagonals(factors)[:, :seen]).sum(axis=1)
        scores = -0.5 * (freedom + seen) * np.log1p(squares / freedom) - log_scales

        stretch = np.sqrt((freedom + squares) / rng.chisquare(freedom + seen, len(means)))
        white[:, seen:] = stretch[:, None] * rng.standard_normal((len(means), self.size - seen))
        offsets = np.einsum("nij,nj->ni", factors, white)[:, np.argsort(order)]
        means += offsets / (rows + 1)
        scatters += offsets[:, :, None] * offsets[:, None, :] * (rows / (rows + 1))
        return scores

    def finish(self, final: FinalParticles, estimate: Estimate) -> None:
        means, covs = draw_parameters(*self._split(final.state), len(self.y), final.rng)
        mean, variance, quantiles = describe(as_parameters(means, covs), final.weights, final.levels)
        estimate.mean = mean[None]
        estimate.sd = np.sqrt(variance)[None]
        estimate.quantiles = quantiles[None]
        estimate.log_evidence = None  # the prior is improper
        estimate.metrics["ess"] = 1 / float(final.weights @ final.weights)
        estimate.extra["draws"] = means, covs, final.weights

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        """Each missing cell's posterior mean and sd."""
        imputed: Table = {"row": [], "variable": [], "mean": [], "sd": []}
        for row, y in enumerate(data.values, 1):
            columns = np.flatnonzero(np.isnan(y))
            if len(columns):
                mean, sd = _missing_moments(y, *estimate.extra["draws"])
                imputed["row"].extend([row] * len(columns))
                imputed["variable"].extend(data.columns[column] for column in columns)
                imputed["mean"].extend(mean)
                imputed["sd"].extend(sd)
        return {"imputed": imputed}
