"""Simulation-based calibration of `learn` (Talts et al. 2018): with parameters drawn from the prior, their ranks among
the posterior draws must be uniform, and the 90% intervals must cover 90%.

    python -m experiments.calibration [WORD ...]

With words, only the rows whose title holds one are run again.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from experiments import gompertz_panel
from experiments.write_docs import ROOT
from pis.config.build import build_job
from pis.core.types import Array
from pis.report.tables import as_markdown, as_terminal, with_error
from pis.samplers.learning.family import Family
from pis.samplers.learning.panel import Unit, fit_panel

_TABLE = ROOT / "outputs/tables/calibration.md"
_COVERAGE = 0.9
_LINEAR = {"A": ["uniform", -1, 1], "Q": ["lognormal", 0, 0.7], "R": ["lognormal", 0, 0.7]}
_PANEL = {"name": gompertz_panel.FOLDER / "gompertz.yaml"}
_UNITS = 3
_ROWS = 12
# Each model, and the number of data sets.
PROBLEMS: dict[str, tuple[dict[str, Any], int]] = {
    "Linear, 30 steps": ({"name": "linear_gaussian", "steps": 30, "priors": _LINEAR}, 200),
    "Volatility, 150 steps": (
        {
            "name": "volatility_persistent",
            "steps": 150,
            "start": "stationary",
            "priors": {"beta": ["lognormal", 0, 0.5]},
        },
        150,
    ),
    "Own counts, 15 steps": ({"name": ROOT / "experiments/own_model/population.yaml", "steps": 15}, 100),
    "Structural Poisson with seasons, 32 steps": (
        {"name": "structural", "family": "poisson", "seasons": 4, "m0": 1.0, "P0": 0.5, "steps": 32},
        60,
    ),
    f"Gompertz panel with own K, {_UNITS} units of {_ROWS} steps": (_PANEL, 60),
}


def calibrate(model: dict[str, Any], number: int, draws: int = 500) -> tuple[Array, float]:
    """Each true parameter's rank, from 0 to 1, and the share of true states inside their intervals."""
    job: Any = build_job({"model": model, "sampler": {"name": "learn", "draws": draws}, "seed": number})
    family = Family(job.model, job.sampler.priors)
    rng = np.random.default_rng(number)
    truth = family.draw(1, rng)[:, 0]
    data = family.at(truth).simulate(rng)  # type: ignore[union-attr]
    with np.errstate(all="ignore"):
        estimate = job.sampler.run(job.model.given(data), data, job.context(0))
    table = estimate.tables["draws"]
    ranks = [
        table["weight"] @ (table[name] < value)
        for name, value in zip(family.names, family.values(truth), strict=True)
    ]
    low, high = estimate.quantiles[..., 0], estimate.quantiles[..., 1]
    inside = (low <= data.truth) & (data.truth <= high)
    return np.array(ranks), float(inside.mean())


def calibrate_panel(model: dict[str, Any], number: int, draws: int = 500) -> tuple[Array, float]:
    """As `calibrate`. The priors are those of the model's file."""
    rng = np.random.default_rng(number)
    r, sigma = rng.lognormal(-2, 1, 2)
    K = rng.lognormal(0, 0.5, _UNITS)
    states, panel = gompertz_panel.simulated(_UNITS, _ROWS, rng, r, sigma, K, gompertz_panel.TRUTH["tau"])
    with tempfile.TemporaryDirectory() as folder:
        data = {"path": str(gompertz_panel.write_panel(Path(folder, "panel.csv"), panel)), "group": "unit"}
        sampler = {"name": "learn", "draws": draws}
        job: Any = build_job(
            {"model": model, "sampler": sampler, "data": data, "per_group": ["K"], "seed": number}
        )
    units = [Unit(name, unit.model, unit.data, unit.sampler) for name, unit in job.panel.units.items()]
    with np.errstate(all="ignore"):
        fit = fit_panel(units, ["K"], job.context(0))
        estimates: list[Any] = [
            fit.informed[unit.name].run(unit.model, unit.data, job.context(0)) for unit in units
        ]
    table = fit.estimate.tables["draws"]
    names = fit.estimate.tables["parameters"]["parameter"]
    ranks = [
        table["weight"] @ (table[name] < value) for name, value in zip(names, [r, sigma, *K], strict=True)
    ]
    quantiles = np.array([estimate.quantiles[:, 0] for estimate in estimates])
    inside = (quantiles[..., 0] <= states) & (states <= quantiles[..., 1])
    return np.array(ranks), float(inside.mean())


def _row(title: str, model: dict[str, Any], count: int) -> list[str]:
    one_data_set = calibrate_panel if model is _PANEL else calibrate
    results = Parallel(-1)(delayed(one_data_set)(model, number) for number in range(count))
    ranks = np.array([parameter_ranks for parameter_ranks, _ in results])
    states_covered = np.array([share for _, share in results])
    parameters_covered = (np.abs(ranks - 0.5) < _COVERAGE / 2).mean(axis=1)
    least_p_value = min(stats.kstest(column, "uniform").pvalue for column in ranks.T)
    return [
        title,
        str(count),
        f"{least_p_value:.2f}",
        with_error(parameters_covered.mean(), stats.sem(parameters_covered)),
        with_error(states_covered.mean(), stats.sem(states_covered)),
    ]


def _stored_rows() -> dict[str, list[str]]:
    rows = [line.strip("| ").split(" | ") for line in _TABLE.read_text().splitlines()]
    return {row[0]: row for row in rows}


def main(words: list[str]) -> None:
    chosen = [
        title for title in PROBLEMS if not words or any(word.lower() in title.lower() for word in words)
    ]
    if not chosen:
        sys.exit(f"No row's title holds such a word. Rows: {'; '.join(PROBLEMS)}.")
    by_title = _stored_rows() if words else {}
    by_title |= {title: _row(title, *PROBLEMS[title]) for title in chosen}
    rows = [["Model", "Data sets", "Least p-value of uniform ranks", "Parameters covered", "States covered"]]
    rows += [by_title[title] for title in PROBLEMS if title in by_title]
    print(as_terminal(rows))
    _TABLE.write_text(as_markdown(rows))


if __name__ == "__main__":
    main(sys.argv[1:])
