"""A sweep's ranking of the models of one file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pis
from experiments.rankings import PAIRS, shares_named
from pis.checks.paired import paired_error
from pis.checks.vague_rows import vague_rows
from pis.cli.report import main as report
from pis.core.types import Dataset
from tests.helpers import CASES, assert_mean, make_model

_QUICK = "plots=false workers=1 replications=1 reference=false out=sweep"


@pytest.fixture
def sweep(cli):
    """Returns the terminal's text, and the ranking if there is one."""

    def run(arguments):
        status, out, error = cli(f"-m {arguments} {_QUICK}")
        assert status == 0, error
        path = Path("sweep/ranking.csv")
        return out, pd.read_csv(path, keep_default_na=False, na_values=[""]) if path.exists() else None

    return run


def _file(**columns):
    pd.DataFrame(columns).to_csv("y.csv", index=False)
    return "data.path=y.csv"


def _counts(rows=40):
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(1.5 + 0.1 * rng.normal(size=rows).cumsum()))


def _job(number):
    return pis.load(next(Path("sweep").glob(f"{number}_*")))


@pytest.mark.slow
def test_seasons_win_on_the_rows_after_the_vague_start(sweep, capsys):
    out, ranking = sweep(
        f"model=structural sampler=mle data.path={CASES}/seasonal_or_not.csv model.seasons=null,12"
    )
    assert ranking["model.seasons"].tolist() == ["12", "null"]
    assert ranking["rows"].tolist() == [60, 60]
    assert ranking["difference"][1] == pytest.approx(-26 + 1, abs=0.5)  # the season's variance costs one
    assert ranking["verdict"].tolist() == ["best", "clearly worse"]
    for text in (out, Path("sweep/report.html").read_text()):
        assert "model.seasons=12 predicts clearly best" in text and "less one for each" in text
    assert report(["sweep"]) == 0
    assert "predicts clearly best" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "basis"), [("", "penalised_log_likelihood"), ("backtest=36", "log_score")])
def test_logs_win_where_the_season_multiplies(sweep, keys, basis):
    model = "model=structural model.slope=true model.seasons=12 sampler=mle sampler.starts=1"
    _, ranking = sweep(f"{model} data.path={CASES}/multiplicative.csv data.transform=[],[log] {keys}")
    assert ranking["data.transform"].tolist() == ["[log]", "[]"]
    assert ranking[["basis", "verdict"]].iloc[1].tolist() == [basis, "clearly worse"]


@pytest.mark.parametrize(("keys", "rows"), [("", 29), ("backtest=10", 10)])
def test_prices_and_their_returns_are_scored_on_the_same_rows(sweep, keys, rows):
    prices = 50 * np.exp(np.random.default_rng(0).normal(0, 0.02, 30).cumsum())
    model = "model=structural model.m0=0 model.P0=0 model.level_var=0 model.noise_var=4"
    _, ranking = sweep(f"{model} {_file(price=prices)} data.transform=[log],[log_returns_percent] {keys}")
    by_returns = stats.lognorm(0.02, scale=prices[:-1]).logpdf(prices[1:])[-rows:]
    by_logs = stats.lognorm(2).logpdf(prices)[-rows:]
    np.testing.assert_allclose(ranking["score"], [by_returns.sum(), by_logs.sum()])
    assert ranking["rows"][0] == rows


def test_models_that_all_but_agree_cannot_be_told_apart(sweep):
    out, ranking = sweep(f"model=structural {_file(y=_counts())} model.noise_var=5,5.2 backtest=20")
    assert ranking["verdict"][1] == "cannot tell" and "these data cannot tell" in out


@pytest.mark.slow
def test_proper_priors_are_ranked_by_the_evidence(sweep):
    model = "model=structural model.m0=4 model.P0=4 model.priors.level_var=null sampler=learn"
    _, ranking = sweep(
        f"{model} {_file(y=_counts())} model.priors.noise_var=[lognormal,1.5,0.3],[lognormal,0,20]"
    )
    assert ranking["basis"][0] == "log_evidence"
    np.testing.assert_allclose(
        ranking["score"], [_job(k).summary.loc["log_evidence", "value"] for k in (1, 2)]
    )


@pytest.mark.slow
def test_improper_priors_are_not(sweep):
    out, ranking = sweep(
        f"model=structural sampler=learn data.path={CASES}/seasonal_or_not.csv model.seasons=null,12"
    )
    assert ranking["basis"][0] == "penalised_log_likelihood"
    assert ranking["model.seasons"][0] == "12" and ranking["difference"][1] == pytest.approx(-25, abs=2)
    assert "not by the jobs' own log_evidence" in out


@pytest.mark.slow
def test_counts_and_levels_are_incomparable_but_by_crps(sweep):
    arguments = f"model=structural {_file(y=_counts())} model.level_var=0.01 model.family=gaussian,poisson"
    out, ranking = sweep(arguments)
    assert ranking is None and "incomparable. Add backtest=N" in out
    Path("sweep").rename("first")
    _, ranking = sweep(f"{arguments} backtest=20")
    assert ranking["basis"][0] == "crps" and ranking["model.family"][0] == "poisson"
    np.testing.assert_allclose(ranking["score"], [_job(k).summary.loc["crps", "value"] for k in (2, 1)])


@pytest.mark.slow
def test_twisted_filters_are_ranked_after_their_vague_starts(sweep):
    counts = _counts(48) * (1 + 2 * (np.arange(48) % 4 == 0))
    keys = "model=structural model.family=poisson model.level_var=0.01 model.season_var=0 model.P0=100"
    _, ranking = sweep(f"{keys} {_file(y=counts)} model.seasons=null,4")
    assert ranking["model.seasons"][0] == "4" and ranking["rows"][0] == 44
    model = {
        "name": "structural",
        "family": "poisson",
        "level_var": 0.01,
        "season_var": 0,
        "P0": 100,
        "seasons": 4,
    }
    first_rows = pis.run(model | {"m0": np.log(counts.mean())}, data=counts[:4], replications=1)
    expected = (_job(2).summary - first_rows.summary).loc["log_evidence", "value"]
    assert ranking["score"][0] == pytest.approx(expected, abs=0.4)


def test_only_jobs_on_the_same_rows_are_ranked_together(sweep):
    data = _file(north=_counts(), south=_counts()[::-1])
    out, ranking = sweep(f"model=structural {data} data.columns=[north],[south] model.noise_var=1,5")
    assert "incomparable" in out
    assert ranking.groupby("ranking")["data.columns"].unique().map(list).tolist() == [
        ["[north]"],
        ["[south]"],
    ]


_OWN = """
from dataclasses import dataclass

import numpy as np


@dataclass
class Walk:
    start_var: float
    initial_mean = [0.0]
    transition_matrix = [[1.0]]
    transition_cov = [[0.2]]
    observation_matrix = [[1.0]]
    observation_cov = [[4.0]]

    @property
    def initial_cov(self):
        return [[self.start_var]]


@dataclass
class Sample:
    mean: float
    sd: float
    priors = {"mean": ["normal", 0, 10]}

    def log_likelihood(self, y):
        return -0.5 * np.sum(((y - self.mean) / self.sd) ** 2 + np.log(2 * np.pi * self.sd**2))
"""


def _own_model(name, **keys):
    Path("ranked.py").write_text(_OWN)
    lines = [f"_target_: ranked.{name}", *(f"{key}: {value}" for key, value in keys.items())]
    Path("ranked.yaml").write_text("\n".join(lines))
    return "model=ranked"


def test_the_width_of_an_own_models_vague_start_decides_nothing(sweep):
    model = _own_model("Walk", start_var=1.0)
    _, ranking = sweep(f"{model} sampler=kalman {_file(y=_counts())} model.start_var=1e6,1e12")
    assert ranking["rows"][0] == 39 and abs(ranking["difference"][1]) < 1e-3


@pytest.mark.slow
def test_static_models_are_ranked_by_their_bayes_factor(sweep):
    y = np.random.default_rng(0).normal(3, 1, 20)
    _, ranking = sweep(f"{_own_model('Sample', mean=0.0, sd=1.0)} {_file(y=y)} model.sd=1,3")
    exact = [stats.multivariate_normal(cov=100 + sd**2 * np.eye(20)).logpdf(y) for sd in (1, 3)]
    np.testing.assert_allclose(ranking["score"], exact, atol=0.1)
    assert ranking["verdict"][1] == "clearly worse"


def test_a_sweep_over_samplers_ranks_nothing(sweep):
    out, ranking = sweep(f"model=linear_gaussian {_file(y=_counts())} sampler=kalman,ukf")
    assert ranking is None and "Ranking" not in out


def test_a_regressor_is_vague_until_it_first_changes():
    law = (np.arange(30) >= 20).astype(float)[:, None]
    values = _counts(30).astype(float)[:, None]
    values[2] = np.nan  # so its season waits a whole period
    data = Dataset(values, ["y"], inputs=law, input_names=["law"])
    assert vague_rows(make_model("structural", seasons=4).given(data), data).tolist() == [0, 1, 3, 6, 20]


def test_the_paired_error_allows_for_serial_correlation():
    noise = np.random.default_rng(0).normal(size=(200, 503))
    differences = sum(noise[:, lag : lag + 500] for lag in range(4))
    variances = [paired_error(row, np.ones(500), 1, 0.0).std_error ** 2 for row in differences]
    assert_mean(variances, 16 * 500, slack=0.03 * 16 * 500)  # four times that of independent terms


@pytest.mark.parametrize("name", [name for name, pair in PAIRS.items() if not pair.right.fitted])
def test_the_wrong_model_is_seldom_named(name):
    wrong, _ = shares_named(PAIRS[name], rows=100, count=200)
    assert wrong < 0.05


def test_a_hopeless_model_is_clearly_worse_however_slowly_its_losses_vary(sweep):
    file = _file(y=np.exp(np.linspace(3, 5, 24)))
    _, ranking = sweep(f"model=linear_gaussian sampler=kalman {file} model.Q=100 model.A=1.09,-9")
    assert ranking["verdict"].tolist() == ["best", "clearly worse"]
