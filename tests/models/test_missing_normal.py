from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pis.core.errors import PisError
from pis.models.missing_normal.gibbs import data_augmentation
from tests.helpers import assert_less, assert_mean, estimates, make_job, metrics, named


@pytest.mark.slow
def test_most_complete_first_has_the_higher_ess_at_the_notes_shape():
    ess = {}
    for order in ("collection", "most_complete_first"):
        job = make_job(named("missing_normal", order=order), particles=200)
        tables = [job.model.simulate(np.random.default_rng(seed)) for seed in range(10)]
        ess[order] = [estimates(job, data)[0].metrics["ess"] for data in tables]
    assert tables[0].values.shape == (269, 6)
    assert np.isfinite(tables[0].values).all(axis=1).sum() == 88
    assert_less(ess["collection"], ess["most_complete_first"])


def test_the_posterior_agrees_with_the_gibbs_sampler():
    job = make_job(named("missing_normal", rows=60, size=3, complete=25), particles=2000)
    data = job.model.simulate(np.random.default_rng(0))
    ours = np.array([[each.mean[0], each.sd[0]] for each in estimates(job, data, 8)])
    chains = [data_augmentation(data.values, np.random.default_rng(seed)) for seed in range(8)]
    assert_mean(
        ours - [[each.mean[0], each.sd[0]] for each in chains], 0.0, z=6
    )  # t with 7 degrees of freedom, 18 times


def test_a_complete_table_has_student_t_means():
    values = np.random.default_rng(0).normal(size=(14, 2))
    scale = np.sqrt(((values - values.mean(axis=0)) ** 2).sum(axis=0) / (14 * 12))
    found = estimates(make_job("missing_normal", particles=2000), values, 30)
    assert_mean([each.mean[0, :2] for each in found], values.mean(axis=0))
    assert_mean([each.sd[0, :2] ** 2 for each in found], stats.t(12, scale=scale).var())


def test_intervals_cover_the_truth():
    found = metrics(
        named("missing_normal", rows=80, size=2, complete=40), replications=60, particles=500, reference=False
    )
    assert_mean(found["coverage"], 0.9)


@pytest.mark.slow
def test_a_file_gets_its_missing_cells_imputed(cli):
    x = np.random.default_rng(0).normal(size=40)
    table = pd.DataFrame({"height": x, "=span": 2 * x + 0.01 * np.random.default_rng(1).normal(size=40)})
    table.iloc[7, 1] = np.nan
    table.to_csv("people.csv", index=False)
    assert cli("model=missing_normal data.path=people.csv out=run replications=1 particles=200")[0] == 0
    (cell,) = pd.read_csv("run/imputed.csv").itertuples()
    assert cell.row == 8
    assert abs(cell.mean - 2 * x[7]) < 3 * cell.sd < 0.05
    assert Path("run/report.html").exists()


def test_too_few_complete_rows_are_refused():
    with pytest.raises(PisError, match="3 or more complete rows"):
        estimates(make_job("missing_normal"), [[1, 2], [2, 1], [3, np.nan], [np.nan, 5]])
