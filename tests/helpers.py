"""Shared by the tests: building jobs, and comparing means by their standard errors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pis.config.build import build_job
from pis.config.catalogue import option
from pis.config.parts import instantiate
from pis.core.types import Dataset
from pis.runner.replication import prepare, replicate

ROOT = Path(__file__).parent.parent


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data and is not part of this repository")
    return str(path)


def named(name, **keys):
    return {"name": name, **keys}


def make_model(name, **keys):
    return instantiate("model", option("model", name) | keys)


def make_job(model, sampler=None, **keys):
    return build_job({"model": model, "sampler": sampler, **keys})


def metrics(model, sampler=None, replications=100, **keys):
    """Each metric's values over replications."""
    job = make_job(model, sampler, **keys)
    prepare(job)
    outcomes = [replicate(job, number) for number in range(replications)]
    assert [outcome.error for outcome in outcomes if outcome.error] == []
    return {name: np.array([o.metrics.get(name, np.nan) for o in outcomes]) for name in outcomes[0].metrics}


def estimates(job, data, replications=1):
    """The sampler's estimates on one data set. `job.model` may have been replaced by a test's own."""
    if not isinstance(data, Dataset):
        data = Dataset(np.array(data, dtype=float).reshape(len(data), -1), [])
    with np.errstate(all="ignore"):
        return [job.sampler.run(job.model.given(data), data, job.context(n)) for n in range(replications)]


def standard_error(values):
    return np.std(values, axis=0, ddof=1) / np.sqrt(len(values))


def assert_mean(values, expected, z=4.0, slack=1e-9):
    """The mean along the first axis is within z standard errors of what is expected."""
    values = np.asarray(values)
    gap = np.abs(values.mean(axis=0) - expected)
    allowed = z * standard_error(values) + slack
    assert (gap <= allowed).all(), f"off by up to {np.max(gap / allowed) * z:.1f} standard errors"


def assert_less(smaller, larger, z=3.0):
    """On paired replications, by more than z standard errors."""
    difference = np.asarray(larger) - np.asarray(smaller)
    assert difference.mean() > z * standard_error(difference)


def assert_matches_exact(found, exact, z=4.5):
    """Evidence, mean and variance. Weighting each run by its evidence removes the O(1/N) bias of the last
    step's moments, so the comparison needs no allowance for it."""
    ratios = np.exp([estimate.log_evidence - exact.log_evidence for estimate in found])
    assert standard_error(ratios) < 0.1, "too noisy to tell anything"
    assert_mean(ratios, 1.0, z, slack=1e-6)
    errors = np.array([estimate.mean[-1] - exact.mean[-1] for estimate in found])
    squares = np.array([estimate.sd[-1] ** 2 for estimate in found]) + errors**2
    assert_mean(ratios[:, None] * errors, 0.0, z, slack=1e-6)
    assert_mean(ratios[:, None] * (squares - exact.sd[-1] ** 2), 0.0, z, slack=1e-6)


CASES = ROOT / "tests/cases"


def answer(model, sampler, data, **keys):
    """The first replication's outcome on a file of tests/cases, or on data in memory, and its job."""
    data = dict(data) if isinstance(data, dict) else {"path" if isinstance(data, str) else "table": data}
    if "path" in data and (CASES / data["path"]).exists():
        data["path"] = CASES / data["path"]
    job = make_job(model, sampler, data=data, **keys)
    prepare(job)
    outcome = replicate(job, 0)
    assert not outcome.error
    outcome.warnings.add(*job.read.warnings)
    outcome.estimates, outcome.job = pd.DataFrame(outcome.tables["estimates"]), job
    outcome.last = outcome.estimates.groupby("variable").last()
    return outcome


def nile():
    from statsmodels.datasets import nile

    return nile.load().data["volume"].to_numpy()
