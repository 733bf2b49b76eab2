"""How often a ranking names the wrong one of two models as clearly better: python -m experiments.rankings

The right model made the data or, where neither did, has the higher expected log score. Both run by the Kalman filter,
and their terms go to the test that a sweep uses.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from experiments.tables import TABLES
from pis.checks.paired import LEAST_NATS, paired_error
from pis.checks.vague_rows import vague_rows
from pis.config.catalogue import option
from pis.config.parts import instantiate
from pis.core.types import Array, Dataset, Rng
from pis.reference.kalman import kalman_log_evidence, kalman_log_increments
from pis.report.tables import as_markdown

LENGTHS = (24, 100, 400)
_PAIRS = 1000
_FITTED_PAIRS = 150


class Candidate(NamedTuple):
    keys: dict[str, Any]  # of `structural`
    fitted: Sequence[str] = ()


class Pair(NamedTuple):
    simulate: Callable[[int, Rng], Array]
    right: Candidate
    wrong: Candidate


def _walk_in_noise(rows: int, rng: Rng) -> Array:
    return rng.normal(0, 0.5, rows).cumsum() + rng.normal(size=rows)


def _weak_season(rows: int, rng: Rng) -> Array:
    return _walk_in_noise(rows, rng) + 0.5 * np.cos(np.pi * np.arange(rows) / 2)


def _slow_swings(rows: int, rng: Rng) -> Array:
    """A stationary autoregression of variance 1."""
    correlation = 0.8
    shocks = rng.normal(0, (1 - correlation**2) ** 0.5, rows)
    shocks[0] = rng.normal()
    return lfilter([1], [1, -correlation], shocks)


def _rare_outliers(rows: int, rng: Rng) -> Array:
    """Of variance 1.75."""
    return rng.normal(size=rows) * np.where(rng.random(rows) < 0.05, 4, 1)


def _constant(mean: float, variance: float) -> Candidate:
    return Candidate({"m0": mean, "P0": 0.0, "level_var": 0.0, "noise_var": variance})


_VARIANCES = ("level_var", "noise_var")
_LEVEL = Candidate({}, _VARIANCES)
_SEASONAL = Candidate({"seasons": 4, "season_var": 0.0}, _VARIANCES)
PAIRS = {
    "A level's variance, a fifth too high": Pair(
        _walk_in_noise, Candidate({"level_var": 0.25}), Candidate({"level_var": 0.3})
    ),
    "Both ignore a correlation of 0.8; a near tie": Pair(
        _slow_swings, _constant(0.5, 1), _constant(-0.51, 1)
    ),
    "Both ignore rare outliers; one is too narrow": Pair(
        _rare_outliers, _constant(0, 1.75), _constant(0, 1.2)
    ),
    "Fitted: a needless autoregression": Pair(
        _walk_in_noise, _LEVEL, Candidate({"ar_order": 1}, (*_VARIANCES, "ar_var"))
    ),
    "Fitted: a weak season left out": Pair(_weak_season, _SEASONAL, _LEVEL),
}


def _fitted_model(candidate: Candidate, data: Dataset) -> Any:
    model = instantiate("model", option("model", "structural") | candidate.keys).given(data)
    if not candidate.fitted:
        return model

    def with_sds(sds: Array) -> Any:
        return model.rebuilt(dict(zip(candidate.fitted, (sds**2 + 1e-8).tolist(), strict=True)))

    start = np.full(len(candidate.fitted), 0.7)
    return with_sds(minimize(lambda sds: -kalman_log_evidence(with_sds(sds), data.values), start, tol=0.01).x)


def clear_winner(pair: Pair, rows: int, rng: Rng) -> int:
    """1 for the right model, -1 for the wrong one, and 0 if the data cannot tell."""
    data = Dataset(pair.simulate(rows, rng)[:, None], ["y"])
    right = _fitted_model(pair.right, data)
    wrong = _fitted_model(pair.wrong, data)
    differences = kalman_log_increments(right, data.values) - kalman_log_increments(wrong, data.values)
    differences = np.delete(differences, np.union1d(vague_rows(right, data), vague_rows(wrong, data)))
    lead = differences.sum() - len(pair.right.fitted) + len(pair.wrong.fitted)
    error = paired_error(differences, np.ones(len(differences)), rivals=1, least_margin=LEAST_NATS)
    return int(np.sign(lead)) if abs(lead) > error.margin else 0


def shares_named(pair: Pair, rows: int, count: int) -> tuple[float, float]:
    """Of so many data sets: those in which the wrong model is named, and the right one."""
    rng = np.random.default_rng(rows)
    winners = np.array([clear_winner(pair, rows, rng) for _ in range(count)])
    return float(np.mean(winners < 0)), float(np.mean(winners > 0))


def main() -> None:
    table = [["Pair", "Data sets", *(f"{rows} rows" for rows in LENGTHS)]]
    for name, pair in PAIRS.items():
        count = _FITTED_PAIRS if pair.right.fitted else _PAIRS
        shares = [shares_named(pair, rows, count) for rows in LENGTHS]
        table.append([name, str(count), *(f"{wrong:.1%} ({right:.0%})" for wrong, right in shares)])
    text = as_markdown(table)
    (TABLES / "rankings.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
