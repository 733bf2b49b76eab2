import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import pis
from tests.helpers import ROOT, assert_less, assert_mean, metrics, named

SHORT = named("linear_gaussian", steps=8)


@pytest.fixture
def folder():
    shutil.copytree(ROOT / "experiments/plugins", ".", dirs_exist_ok=True)


@pytest.mark.slow
def test_the_tutorial_races_a_proposal(cli, folder):
    for command in re.findall(r"^pis-run (.*)", (ROOT / "docs/plugins.md").read_text(), re.MULTILINE):
        status, out, err = cli(command, "plots=false model.steps=20")
        assert status == 0, err
    assert "paired difference in worst" in out
    plain, own, best = (pis.load(path).table("replications") for path in sorted(Path("race").glob("?_*")))
    assert_less(plain["ess"], own["ess"])
    assert_less(own["ess"], best["ess"])
    assert_mean(own["evidence_ratio"], 1.0)


@pytest.mark.slow
def test_plugins_reach_workers_and_an_edit_forbids_resuming(folder):
    keys = {"metric": "worst", "particles": 50, "replications": 6, "plots": False}
    one, two = (pis.run(SHORT, "nudged", workers=n, out=f"run{n}", **keys) for n in (1, 2))
    assert one.table("replications")["worst"].equals(two.table("replications")["worst"])
    Path("nudged.py").write_text(Path("nudged.py").read_text() + "# edited")
    with pytest.raises(pis.PisError, match="has changed"):
        pis.run(SHORT, "nudged", out="run1", resume=True, **keys)


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        (
            "nudged",
            "centre + sd * z,",
            "(centre + sd * z).T,",
            "sampler=nudged: at step 1, propose's new has shape (1, 1000)",
        ),
        ("nudged", "self.pull *", "self.push *", "sampler=nudged: propose raised AttributeError"),
        ("nudged", "model.transition_mean(", "model.step_kernel(", "the model has no step_kernel"),
        ("nudged", "sd * np.sqrt(2", "-sd * np.sqrt(2", "log_q holds NaN"),
        ("nudged", "return centre + sd * z,", "return", "should return a tuple: new, log_q"),
        ("nudged", "def propose", "def offer", "needs a method propose or sample or run"),
        (
            "nudged",
            '"observation_matrix")',
            '"log_prior")',
            "does not fit model=linear_gaussian: it needs log_prior",
        ),
        ("worst", "self, mean", "self, means", "metric=worst: score names means. Did you mean mean?"),
        ("worst", "float(np.max", "(np.abs", "should return a number"),
    ],
)
def test_mistakes_are_reported_by_name(cli, folder, file, old, new, words):
    path = Path(f"{file}.py")
    path.write_text(path.read_text().replace(old, new))
    status, _, err = cli(
        "model=linear_gaussian model.steps=3 sampler=nudged metric=worst replications=1 plots=false"
    )
    assert status == 1 and words in err and "Traceback" not in err


class Multinomial:
    def __init__(self, shift=0):
        self.shift, self.calls = shift, 0

    def resample(self, weights, rng):
        self.calls += 1
        return rng.choice(len(weights), len(weights), p=weights) + self.shift


@pytest.mark.parametrize(
    ("model", "sampler"), [(SHORT, "bootstrap"), (named("temperature", sensors=2), "tempered")]
)
def test_an_own_resampler_serves_filters_and_static_samplers(model, sampler):
    resampler = Multinomial()
    assert_mean(metrics(model, sampler, 40, resampler=resampler, particles=200)["evidence_ratio"], 1.0)
    assert resampler.calls >= 40
    with pytest.raises(pis.PisError, match="resampler=Multinomial: resample should return whole numbers"):
        pis.run(model, sampler, resampler=Multinomial(1000), out=False)


class FromPrior:
    def sample(self, model, y, n, rng):
        x = model.sample_prior(n, rng)
        return x, model.log_likelihood(y, x)


class Echo:
    def run(self, model, y, n, rng):
        return y[:, 0] / model.observation_matrix[0, 0], None, None


class Bias:
    def score(self, mean, truth):
        return {"mean": np.mean(mean - truth), "square": np.mean((mean - truth) ** 2)}


def test_own_samplers_and_metrics_meet_the_yardsticks():
    assert_mean(
        metrics(named("temperature", sensors=2), FromPrior(), 40, particles=2000)["evidence_ratio"], 1.0
    )
    found = metrics(SHORT, Echo(), 60, metric=Bias())
    assert_mean(found["mse"], 0.6084 / 0.89**2)
    np.testing.assert_allclose(
        [found["Bias_square"], found["exact_Bias_square"]], [found["mse"], found["exact_mse"]]
    )
    blind = pis.run(SHORT, metric=Bias(), data=np.zeros(3), replications=1)
    assert any("metric=Bias has no value" in line for line in blind.warnings)


def test_a_preset_of_a_sampler_and_a_resampler(cli):
    Path("wide.yaml").write_text("defaults: [student_t]\ndegrees_of_freedom: 3\n")
    Path("often.yaml").write_text("defaults: [residual]\nthreshold: 0.9\n")
    out = cli("model=linear_gaussian sampler=wide resampler=often --cfg job")[1]
    assert "degrees_of_freedom: 3" in out and "scheme: residual" in out and "threshold: 0.9" in out
