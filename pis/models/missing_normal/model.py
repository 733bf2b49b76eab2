"""A multivariate normal sample with cells missing at random, under Jeffreys' prior |Sigma|^-(p+1)/2.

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
from pis.models.missing_normal.gibbs import as_parameters, data_augmentation, draw_parameters

_MISSING_COUNTS = (91, 49, 25, 16)  # relative frequencies of rows that lack 1, 2, 3 and 4 cells
_MOST_COLUMNS = 40


def parameter_names(size: int) -> list[str]:
    pairs = [f"corr{i + 1}_{j + 1}" for i, j in zip(*np.triu_indices(size, 1), strict=True)]
    return numbered("mean", size) + numbered("sd", size) + pairs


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
        cov = self.correlation ** np.abs(np.subtract.outer(range(self.size), range(self.size)))
        values = rng.standard_normal((self.rows, self.size)) @ np.linalg.cholesky(cov).T
        shares = np.array(_MISSING_COUNTS[: self.size - 1], dtype=float)
        for row in rng.permutation(self.rows)[self.complete :]:
            values[
                row, rng.permutation(self.size)[: 1 + rng.choice(len(shares), p=shares / shares.sum())]
            ] = np.nan
        return Dataset(values, numbered("y", self.size), as_parameters(np.zeros((1, self.size)), cov[None]))

    @property
    def given_type(self) -> type:
        return IncompleteSample


class IncompleteSample(WithData):
    reported = 0
    prefers_resampling = False

    def __init__(self, settings: MissingNormal, data: Dataset) -> None:
        super().__init__(settings, data)
        self.y = data.values[~np.isnan(data.values).all(axis=1)]
        self.size, gaps = self.y.shape[1], np.isnan(self.y).sum(axis=1)
        if self.size > _MOST_COLUMNS:
            raise PisError(
                f"The table has {self.size} columns, and the limit is {_MOST_COLUMNS}. "
                "Choose some with data.columns."
            )
        # The prior is improper until enough complete rows are in, so in any order those come first.
        self.variables, complete = parameter_names(self.size), np.flatnonzero(gaps == 0)
        self.scored = self.variables
        enough = next((n for n in range(self.size + 1, len(complete) + 1) if self._spans(complete[:n])), None)
        if enough is None:
            raise PisError(
                f"Jeffreys' prior needs {self.size + 1} or more complete rows in which no column is "
                "constant or a "
                f"combination of the others; there are {len(complete)} complete rows. "
                "Drop a column with data.columns."
            )
        self.first = complete if settings.order == "most_complete_first" else complete[:enough]
        rest = np.setdiff1d(np.arange(len(self.y)), self.first)
        self.rest = (
            rest[np.argsort(gaps[rest], kind="stable")] if settings.order == "most_complete_first" else rest
        )

    def _spans(self, rows: Array) -> bool:
        centred = self.y[rows] - self.y[rows[0]]
        return bool(
            np.linalg.matrix_rank(centred / (np.abs(centred).max(axis=0) + 1e-300), 1e-7) == self.size
        )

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
        return state[: self.size].T, state[self.size :].reshape(self.size, self.size, -1).transpose(2, 0, 1)

    def start_particles(self, n: int, rng: Rng) -> Array:
        mean = self.y[self.first].mean(axis=0)
        return np.tile(
            np.append(mean, (self.y[self.first] - mean).T @ (self.y[self.first] - mean))[:, None], n
        )

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        (means, scatters), missing = self._split(state), np.isnan(y)
        if missing.all():
            return np.zeros(len(means))
        rows, order, seen = len(self.first) + t - 1, np.argsort(missing, kind="stable"), int((~missing).sum())
        freedom = rows - self.size
        # With the observed cells first, one Cholesky factor gives both their density and the others' law.
        factors = np.linalg.cholesky(scatters[:, order[:, None], order] * ((rows + 1) / (rows * freedom)))
        white = np.empty(means.shape)
        for i in range(seen):
            white[:, i] = (
                y[order[i]] - means[:, order[i]] - (factors[:, i, :i] * white[:, :i]).sum(axis=1)
            ) / factors[:, i, i]
        squares = (white[:, :seen] ** 2).sum(axis=1)
        stretch = np.sqrt((freedom + squares) / rng.chisquare(freedom + seen, len(means)))
        white[:, seen:] = stretch[:, None] * rng.standard_normal((len(means), self.size - seen))
        offsets = np.einsum("nij,nj->ni", factors, white)[:, np.argsort(order)]
        means += offsets / (rows + 1)
        scatters += offsets[:, :, None] * offsets[:, None, :] * (rows / (rows + 1))
        return -0.5 * (freedom + seen) * np.log1p(squares / freedom) - np.log(
            np.einsum("nii->ni", factors)[:, :seen]
        ).sum(axis=1)

    def finish(self, final: FinalParticles, estimate: Estimate) -> None:
        means, covs = draw_parameters(*self._split(final.state), len(self.y), final.rng)
        mean, variance, quantiles = describe(as_parameters(means, covs), final.weights, final.levels)
        estimate.mean, estimate.sd, estimate.quantiles = mean[None], np.sqrt(variance)[None], quantiles[None]
        estimate.log_evidence = None  # the prior is improper
        estimate.metrics["ess"] = 1 / float(final.weights @ final.weights)
        estimate.extra["draws"] = means, covs, final.weights

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        """Each missing cell's posterior mean and sd."""
        means, covs, weights = estimate.extra["draws"]
        cells = []
        for row in np.flatnonzero(np.isnan(data.values).any(axis=1)):
            y, gone = data.values[row], np.isnan(data.values[row])
            slopes = np.linalg.solve(covs[:, ~gone][:, :, ~gone], covs[:, ~gone][:, :, gone])
            centres = means[:, gone] + np.einsum("no,nom->nm", y[~gone] - means[:, ~gone], slopes)
            spreads = np.einsum("nii->ni", covs)[:, gone] - (covs[:, ~gone][:, :, gone] * slopes).sum(axis=1)
            mean = weights @ centres
            sd = np.sqrt(weights @ (spreads + (centres - mean) ** 2))
            cells += [
                (row + 1, data.columns[j], *moments)
                for j, *moments in zip(np.flatnonzero(gone), mean, sd, strict=True)
            ]
        return {
            "imputed": {
                name: [cell[k] for cell in cells] for k, name in enumerate(("row", "variable", "mean", "sd"))
            }
        }
