"""An option that does nothing is warned of, and one that is warned of does nothing."""

import numpy as np
import pytest

from pis.config.catalogue import options
from pis.core.errors import PisError
from pis.core.findings import About
from tests.helpers import make_job, metrics, named

SERIES = named("linear_gaussian", steps=8)
GROWTH = named("nonlinear_growth", steps=8)
TARGET = named("maneuvering_target", steps=8)
QUICK_PMC = named("pmc", iterations=2)

# The model, the sampler, other choices, the option, and its value.
IDLE = [
    (SERIES, "kalman", {}, "particles", 77),
    (SERIES, "kalman", {}, "resampler", "residual"),
    (SERIES, "kalman", {"smoother": "fixed_lag"}, "smoother.lag", 2),
    (SERIES, "bootstrap", {}, "tolerance", 0.3),
    (SERIES, "bootstrap", {"resampler": "none"}, "resampler.trigger", "every"),
    (SERIES, "bootstrap", {"resampler": "none"}, "sampler.regularize", 1.0),
    (GROWTH, named("bootstrap", qmc=True), {}, "resampler.threshold", 0.1),
    (TARGET, named("rbpf", selection="fearnhead"), {}, "resampler", "multinomial"),
    (TARGET, named("rbpf", selection="fearnhead"), {}, "sampler.mode_proposal", "prior"),
    ("missing_normal", "imputation", {"particles": 50}, "resampler.trigger", "every"),
    ("temperature", "is_prior", {}, "resampler", "residual"),
    ("temperature", "is_gaussian", {}, "sampler.tracking", "eigen"),
    ("temperature", QUICK_PMC, {}, "resampler", "none"),
    ("temperature", QUICK_PMC, {}, "resampler.threshold", 0.1),
    ("temperature", QUICK_PMC, {}, "sampler.start", "yule_walker"),
    ("temperature", QUICK_PMC, {}, "sampler.truncation", "band"),
    ("temperature", QUICK_PMC, {}, "sampler.gibbs", True),
    ("temperature", QUICK_PMC, {}, "sampler.mixture_size", 3),
    ("one_sinusoid", "mle", {}, "sampler.starts", 2),
    ("one_sinusoid", "mle", {}, "sampler.likelihood", "kalman"),
    ("one_sinusoid", "periodogram", {}, "quantiles", [0.25, 0.75]),
]
IDLE_IN_LEARNING = [
    (named("structural", steps=30), "mle", {}, "sampler.method", "music"),
    (named("structural", steps=30), "mle", {}, "tolerance", 0.3),
    (named("structural", steps=30), "learn", {}, "particles", 77),
]
USED = [
    (SERIES, "bootstrap", {}, "particles", 77),
    (SERIES, "bootstrap", {"particles": "auto"}, "tolerance", 0.3),
    (SERIES, "bootstrap", {}, "resampler", "none"),
    (SERIES, "bootstrap", {"smoother": "fixed_lag"}, "smoother.lag", 2),
    (SERIES, "kalman", {}, "smoother", "ffbs"),
    ("temperature", "tempered", {}, "resampler", "residual"),
    ("temperature", "eis_mt", {}, "sampler.tracking", "eigen"),
    ("temperature", "pmc", {}, "sampler.start", "prior"),
    ("temperature_dynamic", "eis_mt", {}, "resampler.trigger", "every"),
    ("two_sinusoids", "pmc", {}, "sampler.truncation", "band"),
    ("two_sinusoids", "mle", {}, "sampler.method", "music"),
    ("stochastic_volatility", "pmmh", {}, "resampler", "residual"),
]


def _with_option(model, sampler, choices, key, value):
    choices = {"model": model, "sampler": sampler, "resampler": "systematic"} | choices
    group, _, name = key.partition(".")
    if not name:
        return choices | {key: value}
    node = named(choices[group]) if isinstance(choices[group], str) else choices[group]
    return choices | {group: node | {name: value}}


def _warned(**choices):
    return [finding.message for finding in make_job(**choices).warnings if finding.about is About.SETTINGS]


@pytest.mark.parametrize("case", IDLE + IDLE_IN_LEARNING, ids=lambda case: f"{case[3]}")
def test_an_idle_option_is_warned_of(case):
    (message,) = _warned(**_with_option(*case))
    assert message.startswith(f"{case[3]}={case[4]} does nothing")


@pytest.mark.slow
@pytest.mark.parametrize("case", IDLE + IDLE_IN_LEARNING, ids=lambda case: f"{case[3]}")
def test_an_option_that_is_warned_of_changes_no_result(case):
    model, sampler, choices = case[:3]
    plain = metrics(model, sampler, 1, reference=False, **choices)
    changed = metrics(replications=1, reference=False, **_with_option(*case))
    for name in plain.keys() - {"seconds"}:
        np.testing.assert_array_equal(changed[name], plain[name], name)


@pytest.mark.parametrize("case", USED, ids=lambda case: f"{case[3]}")
def test_an_option_in_use_is_not(case):
    assert _warned(**_with_option(*case)) == []


@pytest.mark.slow
@pytest.mark.parametrize("model", options("model"))
def test_no_default_is_warned_of(model):
    assert _warned(model=model) == []


def test_priors_are_idle_unless_they_are_learnt():
    model = named("stochastic_volatility", priors={"phi": ["uniform", 0.1, 0.9]})
    assert "sampler=learn" in _warned(model=model, sampler="bootstrap")[0]
    assert _warned(model=model, sampler="learn") == []


@pytest.mark.parametrize(
    "sampler", [named("mle", method="musik"), named("music", method="musik"), named("mpmc", start="ftt")]
)
def test_a_method_that_the_model_lacks_is_refused(sampler):
    with pytest.raises(PisError, match=r"no such .* Did you mean (music|fft)"):
        make_job("two_sinusoids", sampler)


@pytest.mark.parametrize(("samplers", "count"), [("kalman,bootstrap", 0), ("kalman,ekf", 2)])
def test_a_sweep_warns_only_of_what_no_job_uses(cli, samplers, count):
    status, out, err = cli(
        f"-m model=linear_gaussian model.steps=8 sampler={samplers} particles=77 replications=1 plots=false"
    )
    assert status == 0
    assert (out + err).count("particles=77 does nothing") == count
